# The testbed's pods talk to daemons and to DNS, and to nothing else. Only Prometheus, in the
# namespace `monitoring`, may reach the orchestrator; `kubectl port-forward` does not pass through
# this policy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rzf
spec:
  podSelector:
    matchLabels: {app: rzf}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{podSelector: {matchLabels: {app: rzf}}}]
      ports: [{port: 8100}]
    - from:
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
          podSelector: {matchLabels: {app.kubernetes.io/name: prometheus}}
      ports: [{port: 8000}, {port: 8100}]
  egress:
    - to:
        - podSelector: {matchLabels: {app: rzf, role: station}}
        - podSelector: {matchLabels: {app: rzf, role: centre}}
      ports: [{port: 8100}]
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]

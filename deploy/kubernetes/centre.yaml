# It hosts no station. `central` runs here when it is modelled at a switch.
apiVersion: v1
kind: Service
metadata:
  name: centre
spec:
  clusterIP: None # headless: the name lists every ready pod
  selector: {app: rzf, role: centre}
  ports: [{name: http, port: 8100}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: centre
spec:
  serviceName: centre
  replicas: 1
  selector:
    matchLabels: {app: rzf, role: centre}
  template:
    metadata:
      labels: {app: rzf, role: centre}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: centre
          image: rzf-station
          args: [bsnode, --host, 0.0.0.0, --centre]
          imagePullPolicy: IfNotPresent
          ports: [{name: http, containerPort: 8100}]
          startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10}
          resources:
            requests: {cpu: 100m, memory: 96Mi}
            limits: {cpu: "1", memory: 4Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: token, mountPath: /run/rzf, readOnly: true}]
      volumes: [{name: token, secret: {secretName: rzf-token}}]

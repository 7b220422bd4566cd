apiVersion: v1
kind: Service
metadata:
  name: station
spec:
  clusterIP: None # headless: the name lists every ready pod
  selector: {app: rzf, role: station}
  ports: [{name: http, port: 8100}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: station
spec:
  serviceName: station
  replicas: 16
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: rzf, role: station}
  template:
    metadata:
      labels: {app: rzf, role: station}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: station
          image: rzf-station
          imagePullPolicy: IfNotPresent
          ports: [{name: http, containerPort: 8100}]
          startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10}
          resources:
            requests: {cpu: 100m, memory: 96Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: token, mountPath: /run/rzf, readOnly: true}]
      volumes: [{name: token, secret: {secretName: rzf-token}}]

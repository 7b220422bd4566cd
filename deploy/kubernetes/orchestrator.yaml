apiVersion: v1
kind: Service
metadata:
  name: orchestrator
spec:
  selector: {app: rzf, role: orchestrator}
  ports: [{name: http, port: 8000}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: orchestrator
spec:
  serviceName: orchestrator
  replicas: 1
  selector:
    matchLabels: {app: rzf, role: orchestrator}
  template:
    metadata:
      labels: {app: rzf, role: orchestrator}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: orchestrator
          image: rzf-orchestrator
          args: [rzf, serve, --host, 0.0.0.0, --discover, "station:8100,centre:8100"]
          imagePullPolicy: IfNotPresent
          ports: [{name: http, containerPort: 8000}]
          startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "2", memory: 8Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: token, mountPath: /run/rzf, readOnly: true}
            - {name: runs, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: token, secret: {secretName: rzf-token}}
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: runs}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 10Gi}}

# One server with its volume. It needs a secret named eeva-tokens with the key `tokens`, and a TLS
# secret named eeva-tls.
# Each pod is an independent store, so don't run several behind one address.
apiVersion: v1
kind: Service
metadata:
  name: eeva
spec:
  clusterIP: None
  selector: {app: eeva}
  ports:
    - {name: grpc, port: 7411}
    - {name: metrics, port: 7412}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: eeva
spec:
  serviceName: eeva
  replicas: 1
  selector:
    matchLabels: {app: eeva}
  template:
    metadata:
      labels: {app: eeva}
    spec:
      automountServiceAccountToken: false
      # Service links would set EEVA_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        # This usually forbids io_uring, so the server warns and uses pread. A Localhost profile
        # can allow it.
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: eeva
          # Build deploy/Dockerfile, push it to your registry, and name it here.
          image: eeva:0.1.0
          env:
            - {name: EEVA_TOKEN_FILE, value: /etc/eeva/tokens}
            - {name: EEVA_TLS_CERT, value: /etc/eeva-tls/tls.crt}
            - {name: EEVA_TLS_KEY, value: /etc/eeva-tls/tls.key}
            - {name: EEVA_POOL_SIZE, value: 1GiB}
            - {name: EEVA_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 7411}
            - {name: metrics, containerPort: 7412}
          resources:
            requests: {cpu: "1", memory: 1536Mi}
            limits: {memory: 1536Mi}
          # gRPC probes speak no TLS, so HTTP stands in.
          startupProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data}
            - {name: tokens, mountPath: /etc/eeva, readOnly: true}
            - {name: tls, mountPath: /etc/eeva-tls, readOnly: true}
      volumes:
        - name: tokens
          secret: {secretName: eeva-tokens}
        - name: tls
          secret: {secretName: eeva-tls}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}

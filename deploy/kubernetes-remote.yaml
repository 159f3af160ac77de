# One server whose store is in a bucket, so it needs no persistent volume and can move to any node.
# It needs a secret named eeva-tokens with the key `tokens`, a TLS secret named eeva-tls, and one named
# eeva-s3 with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL.
# Set the image and the bucket below.
# Keep one pod: each that starts takes over from the last. kubernetes-standby.yaml has two.
apiVersion: v1
kind: Service
metadata:
  name: eeva
spec:
  selector: {app: eeva}
  ports:
    - {name: grpc, port: 7411}
    - {name: metrics, port: 7412}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: eeva
spec:
  replicas: 1
  strategy: {type: Recreate}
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
          # Exit code 3 means that another pod has taken over, as when this pod's node was cut off.
          # The kubelet would restart this pod, and the two would keep fencing each other.
          command: [sh, -c]
          args:
            - |
              eeva serve &
              trap 'kill $!; wait $!; exit $?' TERM
              wait $!
              status=$?
              [ $status = 3 ] || exit $status
              sleep infinity &
              wait $!
          envFrom:
            - secretRef: {name: eeva-s3}
          env:
            - {name: EEVA_REMOTE, value: "s3://BUCKET/PREFIX"}
            - {name: EEVA_LOCAL_SIZE, value: 16GiB}
            - {name: EEVA_TOKEN_FILE, value: /etc/eeva/tokens}
            - {name: EEVA_TLS_CERT, value: /etc/eeva-tls/tls.crt}
            - {name: EEVA_TLS_KEY, value: /etc/eeva-tls/tls.key}
            - {name: EEVA_POOL_SIZE, value: 1GiB}
            - {name: EEVA_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 7411}
            - {name: metrics, containerPort: 7412}
          resources:
            requests: {cpu: "1", memory: 2Gi, ephemeral-storage: 17Gi}
            limits: {memory: 2Gi}
          # gRPC probes speak no TLS, so HTTP stands in.
          startupProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 5
          # A liveness probe would restart a pod that has been replaced, so there is none.
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data}
            - {name: tokens, mountPath: /etc/eeva, readOnly: true}
            - {name: tls, mountPath: /etc/eeva-tls, readOnly: true}
      volumes:
        - name: store
          emptyDir: {sizeLimit: 17Gi}
        - name: tokens
          secret: {secretName: eeva-tokens}
        - name: tls
          secret: {secretName: eeva-tls}

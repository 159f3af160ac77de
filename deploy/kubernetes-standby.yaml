# A writer and a standby, whose store is in a bucket. Whichever starts first is the writer.
# It needs a secret named eeva-tokens with the keys `tokens` and `writer`, a TLS secret named eeva-tls, and
# one named eeva-s3 with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL.
# Set the image and the bucket below.
#
# Only the writer is ready, so this service takes any gRPC client to the writer.
apiVersion: v1
kind: Service
metadata:
  name: eeva
spec:
  selector: {app: eeva}
  ports:
    - {name: grpc, port: 7411}
---
# This service names each pod. eeva's own clients follow a failover sooner with
# --server eeva-0.eeva-pods,eeva-1.eeva-pods
apiVersion: v1
kind: Service
metadata:
  name: eeva-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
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
  serviceName: eeva-pods
  replicas: 2
  # These two settings' defaults would wait for the standby to be ready, which it never is. To upgrade,
  # apply the change, delete the standby's pod, and once that pod is back, delete the writer's.
  podManagementPolicy: Parallel
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: eeva}
  template:
    metadata:
      labels: {app: eeva}
    spec:
      automountServiceAccountToken: false
      # Service links would set EEVA_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: eeva}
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
          envFrom:
            - secretRef: {name: eeva-s3}
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: EEVA_REMOTE, value: "s3://BUCKET/PREFIX"}
            - {name: EEVA_FOLLOW, value: "true"}
            - {name: EEVA_TAKE_OVER_AFTER, value: 10s}
            - {name: EEVA_ADVERTISE, value: "$(POD).eeva-pods:7411"}
            - {name: EEVA_LOCAL_SIZE, value: 16GiB}
            - {name: EEVA_TOKEN_FILE, value: /etc/eeva/tokens}
            - {name: EEVA_TLS_CERT, value: /etc/eeva-tls/tls.crt}
            - {name: EEVA_TLS_KEY, value: /etc/eeva-tls/tls.key}
            - {name: EEVA_PEER_TLS_CA, value: /etc/eeva-tls/tls.crt}
            - {name: EEVA_POOL_SIZE, value: 1GiB}
            - {name: EEVA_LOG_FORMAT, value: json}
          ports:
            - {name: grpc, containerPort: 7411}
            - {name: metrics, containerPort: 7412}
          resources:
            requests: {cpu: "1", memory: 2Gi, ephemeral-storage: 17Gi}
            limits: {memory: 2Gi}
          # gRPC probes speak no TLS, so HTTP stands in.
          readinessProbe:
            httpGet: {path: /writer, port: metrics}
            periodSeconds: 1
            failureThreshold: 1
          # A terminating pod hands over first, so that writes hardly pause.
          lifecycle:
            preStop:
              exec:
                command:
                  - sh
                  - -c
                  - >-
                    [ "$POD" = eeva-0 ] && other=eeva-1 || other=eeva-0;
                    eeva promote --server $other.eeva-pods --token-file /etc/eeva/writer
                    --tls-ca /etc/eeva-tls/tls.crt --timeout 30s || true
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

# `keyward proxy` on Kubernetes 1.30 or later. Edit the two lines marked EDIT, and put KEYWARD_URL=...
# and KEYWARD_API_KEY=... in proxy.env. Then:
#
#   kubectl create secret generic keyward-proxy --from-env-file proxy.env
#   kubectl apply -f kubernetes.yaml

apiVersion: apps/v1
# Not a Deployment: each pod's undelivered usage reports are on a volume that its successor must get.
kind: StatefulSet
metadata:
  name: keyward-proxy
spec:
  replicas: 2
  serviceName: keyward-proxy
  # No pod is ready while Keyward is down, and that must not keep the others from being replaced.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: keyward-proxy }
  template:
    metadata:
      labels: { app: keyward-proxy }
    spec:
      # 10 s of preStop, 120 s to drain calls, and 45 s to flush usage reports and logs.
      terminationGracePeriodSeconds: 175
      automountServiceAccountToken: false
      securityContext:
        # Makes the volume writable by the proxy's user.
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: proxy
          image: registry.example/keyward:0.4.0 # EDIT: your build of examples/Dockerfile
          command: [keyward, proxy]
          args:
            - --upstream=http://model-server:8000 # EDIT
            - --listen=0.0.0.0:8788
            - --metrics=0.0.0.0:9788
            - --drain-timeout=120
            - --spool=/var/lib/keyward-proxy/spool
          volumeMounts:
            - { name: spool, mountPath: /var/lib/keyward-proxy }
          envFrom:
            - secretRef: { name: keyward-proxy }
          ports:
            - { name: http, containerPort: 8788 }
            - { name: metrics, containerPort: 9788 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 10
            timeoutSeconds: 6
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          lifecycle:
            # SIGTERM closes the port immediately, so the pod must first leave the Service's endpoints.
            preStop:
              sleep: { seconds: 10 }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
  # Scaling down keeps a pod's volume. Do not delete it while it may hold reports.
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: keyward-proxy
spec:
  selector: { app: keyward-proxy }
  ports:
    - { name: http, port: 80, targetPort: http }

# Two workers and two web servers. PostgreSQL, Redis and Prometheus are your own.
# Create the Secret named rollout and set the image first: see docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rollout
data:
  ROLLOUT_PROMETHEUS_URL: http://prometheus.monitoring:9090
  ROLLOUT_PUBLIC_URL: https://rollout.example.com
  ROLLOUT_TOKENS__CI__ROLE: operate
  ROLLOUT_TOKENS__ONCALL__ROLE: operate
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rollout-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app: rollout-worker}
  template:
    metadata:
      labels: {app: rollout-worker}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their ROLLOUT_ variables could be taken for settings
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: rollout-worker}
      containers:
        - name: rollout
          image: registry.example.com/rollout-worker:0.3.0
          command: [rollout, worker]
          envFrom:
            - configMapRef: {name: rollout}
            - secretRef: {name: rollout}
          readinessProbe:
            exec: {command: [rollout, health]}
            periodSeconds: 30
            timeoutSeconds: 20
          # It fails while Redis or the database is down too, which a restart cannot mend. So wait 10 minutes.
          livenessProbe:
            exec: {command: [rollout, health]}
            periodSeconds: 60
            timeoutSeconds: 20
            failureThreshold: 10
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /home/rollout}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: home, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rollout-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: rollout-worker}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rollout-web
spec:
  replicas: 2
  selector:
    matchLabels: {app: rollout-web}
  template:
    metadata:
      labels: {app: rollout-web}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their ROLLOUT_ variables could be taken for settings
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: rollout-web}
      containers:
        - name: rollout
          image: registry.example.com/rollout-worker:0.3.0
          command: [rollout, serve, --host, 0.0.0.0, --port, "8321"]
          envFrom:
            - configMapRef: {name: rollout}
            - secretRef: {name: rollout}
          ports:
            - {name: http, containerPort: 8321}
          # A migration runs before the port opens.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          # Rollbacks and alerts must still get in while Redis is down.
          readinessProbe:
            httpGet: {path: "/readyz?exclude=redis", port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /home/rollout}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: home, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rollout-web
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: rollout-web}
---
apiVersion: v1
kind: Service
metadata:
  name: rollout-web
spec:
  selector: {app: rollout-web}
  ports:
    - {name: http, port: 8321, targetPort: http}

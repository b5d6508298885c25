# The issuer. Nothing in this file needs Istio. It issues no token until import-job.yaml has run.
apiVersion: v1
kind: ConfigMap
metadata:
  name: erp-issuer
data:
  # Read at start: after a change, `kubectl rollout restart deployment/erp-issuer`.
  issuer.yaml: |
    listen: 0.0.0.0:8081
    internal_listen: 0.0.0.0:8082
    internal_secret: {env: ERP_INTERNAL_SECRET}
    admin_secret: {env: ERP_ADMIN_SECRET}
    redis: {url: {env: ERP_REDIS_URL}}
    directory: {url: {env: ERP_DIRECTORY_URL}} # replicas cannot share SQLite
    tokens:
      keycloak:
        kind: identity
        issuer: https://auth.example.com/realms/erp
        audiences: [erp-api]
        jwks: {uri: "http://keycloak.keycloak.svc.cluster.local:8080/realms/erp/protocol/openid-connect/certs"}
        claims: {user: erp_id, tenant: subdomain_id}
    backchannel_logout: {audiences: [erp-web]}
    erp_token:
      issuer: https://erp.example.com
      expiry: 60m
      keys: [{alg: HS256, secret: {env: ERP_SIGNING_KEY}}]
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: erp-issuer
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: erp-issuer
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: erp-issuer}
  template:
    metadata:
      labels:
        app: erp-issuer
        sidecar.istio.io/inject: "true" # the sidecar is what shields the internal port
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8082"
        prometheus.io/path: /metrics
        # The issuer needs its database as it starts, and its sidecar until it has drained.
        proxy.istio.io/config: |
          holdApplicationUntilProxyStarts: true
          terminationDrainDuration: 20s
    spec:
      serviceAccountName: erp-issuer
      terminationGracePeriodSeconds: 45 # 5s of preStop, 15s for open requests, then the sidecar
      securityContext:
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: erp-issuer}
      containers:
        - name: issuer
          image: registry.example.com/erp-issuer:0.2.0
          args: [serve, --config, /etc/erp-issuer/issuer.yaml]
          ports:
            - {name: public, containerPort: 8081}
            - {name: internal, containerPort: 8082}
          env:
            # Sidecars hold these two as well.
            - name: ERP_INTERNAL_SECRET
              valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_INTERNAL_SECRET}}
            - name: ERP_SIGNING_KEY
              valueFrom: {secretKeyRef: {name: erp-authz, key: ERP_SIGNING_KEY}}
            - name: ERP_ADMIN_SECRET
              valueFrom: {secretKeyRef: {name: erp-issuer, key: ERP_ADMIN_SECRET}}
            - name: ERP_REDIS_URL
              valueFrom: {secretKeyRef: {name: erp-issuer, key: ERP_REDIS_URL}}
            - name: ERP_DIRECTORY_URL
              valueFrom: {secretKeyRef: {name: erp-issuer, key: ERP_DIRECTORY_URL}}
          volumeMounts:
            - {name: config, mountPath: /etc/erp-issuer, readOnly: true}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          startupProbe:
            httpGet: {path: /healthz, port: internal}
            periodSeconds: 2
            failureThreshold: 60 # the schema is migrated before the ports open
          livenessProbe:
            httpGet: {path: /healthz, port: internal}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: internal}
            periodSeconds: 2 # callouts get nowhere until a replica is ready again
            timeoutSeconds: 2
          lifecycle:
            # SIGTERM closes the ports at once, so first let callers learn that this replica is leaving.
            preStop: {sleep: {seconds: 5}}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: erp-issuer}
---
apiVersion: v1
kind: Service
metadata:
  name: erp-issuer
spec:
  selector: {app: erp-issuer}
  ports:
    - {name: http-public, port: 8081, targetPort: public, appProtocol: http}
    - {name: http-internal, port: 8082, targetPort: internal, appProtocol: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: erp-issuer
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # a Redis outage must not block a node's drain
  selector:
    matchLabels: {app: erp-issuer}

# Creates the schema, and replaces the directory with the one in the Secret erp-directory.
# It is not part of the base, since it runs once for each change: `kubectl -n erp create -f` this file.
apiVersion: batch/v1
kind: Job
metadata:
  generateName: erp-import-
spec:
  backoffLimit: 2
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      annotations:
        sidecar.istio.io/nativeSidecar: "true" # any other kind would keep the Job from ending
    spec:
      serviceAccountName: erp-issuer
      restartPolicy: Never
      securityContext:
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: import
          image: registry.example.com/erp-issuer:0.3.0
          # The limit keeps a file that was cut short from removing everyone. Raise it for one run that must remove more.
          args: [import, --config, /etc/erp-issuer/issuer.yaml, --max-removals, "10", /import/directory.yaml]
          envFrom:
            - secretRef: {name: erp-authz}
            - secretRef: {name: erp-issuer}
          volumeMounts:
            - {name: config, mountPath: /etc/erp-issuer, readOnly: true}
            - {name: directory, mountPath: /import, readOnly: true}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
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
        - name: directory
          secret: {secretName: erp-directory}

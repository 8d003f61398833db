# Three nodes in the namespace "quorate". They need the secret "quorate": see docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: quorate
  namespace: quorate
data:
  node.yaml: |
    dataDir: /var/lib/quorate/data
    listen: 0.0.0.0:8191
    peerListen: 0.0.0.0:8211
    httpListen: 0.0.0.0:8231
    founders:
      quorate-0: quorate-0.nodes.quorate.svc:8211
      quorate-1: quorate-1.nodes.quorate.svc:8211
      quorate-2: quorate-2.nodes.quorate.svc:8211

    clientTokenFile: /run/secrets/quorate/client.token
    adminTokenFile: /run/secrets/quorate/admin.token
    tlsCert: /run/secrets/quorate/tls.crt
    tlsKey: /run/secrets/quorate/tls.key
    peerCert: /run/secrets/quorate/peer.crt
    peerKey: /run/secrets/quorate/peer.key
    peerCa: /run/secrets/quorate/peer-ca.crt
---
# Gives each node its own name.
apiVersion: v1
kind: Service
metadata:
  name: nodes
  namespace: quorate
spec:
  clusterIP: None
  # No node is ready before the nodes have found each other.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: quorate }
  ports:
    - { name: client, port: 8191 }
    - { name: peer, port: 8211 }
    - { name: https, port: 8231 }
---
# Where services connect first. They then learn the nodes' own names.
apiVersion: v1
kind: Service
metadata:
  name: quorate
  namespace: quorate
spec:
  selector: { app.kubernetes.io/name: quorate }
  ports:
    - { name: client, port: 8191 }
    - { name: https, port: 8231 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quorate
  namespace: quorate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: quorate }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: quorate
  namespace: quorate
spec:
  serviceName: nodes
  # This is the number of founders. Changing it does not change the cluster's members.
  replicas: 3
  # The first node cannot become ready without the others. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/name: quorate }
  template:
    metadata:
      labels: { app.kubernetes.io/name: quorate }
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app.kubernetes.io/name: quorate }
      automountServiceAccountToken: false
      # Or the service "quorate" would set QUORATE_ variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: quorate
          image: quorate:0.1.0
          env:
            - name: QUORATE_ID
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - { name: NODE_OPTIONS, value: --max-old-space-size=3072 }
            # For commands such as: kubectl -n quorate exec quorate-0 -- quorate status
            - { name: QUORATE_ENDPOINTS, value: 'localhost:8191' }
            - { name: QUORATE_TLS_CA, value: /run/secrets/quorate/ca.crt }
            - { name: QUORATE_TOKEN_FILE, value: /run/secrets/quorate/admin.token }
          ports:
            - { name: client, containerPort: 8191 }
            - { name: peer, containerPort: 8211 }
            - { name: https, containerPort: 8231 }
          # Reading a large state from disk takes a while.
          startupProbe:
            httpGet: { scheme: HTTPS, port: https, path: /healthz }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { scheme: HTTPS, port: https, path: /healthz }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { scheme: HTTPS, port: https, path: /readyz }
            periodSeconds: 2
            timeoutSeconds: 2
          # There is no CPU limit, since a throttled leader looks like a dead one.
          resources:
            requests: { cpu: '1', memory: 4Gi }
            limits: { memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/quorate }
            - { name: config, mountPath: /etc/quorate, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/quorate, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: quorate } }
        # 288 is the mode 0440.
        - { name: secrets, secret: { secretName: quorate, defaultMode: 288 } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }

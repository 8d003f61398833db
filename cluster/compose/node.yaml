# All three nodes share this file. Each has its id from QUORATE_ID.
dataDir: /var/lib/quorate/data
listen: 0.0.0.0:8191
peerListen: 0.0.0.0:8211
httpListen: 0.0.0.0:8231
founders:
  n1: n1:8211
  n2: n2:8211
  n3: n3:8211

clientTokenFile: /run/secrets/quorate/client.token
adminTokenFile: /run/secrets/quorate/admin.token
tlsCert: /run/secrets/quorate/tls.crt
tlsKey: /run/secrets/quorate/tls.key
peerCert: /run/secrets/quorate/peer.crt
peerKey: /run/secrets/quorate/peer.key
peerCa: /run/secrets/quorate/peer-ca.crt

# /etc/quorate/node.yaml on tc3.example
id: n3
dataDir: /var/lib/quorate/data
listen: 0.0.0.0:8191
peerListen: 0.0.0.0:8211
httpListen: 0.0.0.0:8231
founders:
  n1: tc1.example:8211
  n2: tc2.example:8211
  n3: tc3.example:8211

clientTokenFile: secrets/client.token
adminTokenFile: secrets/admin.token
tlsCert: secrets/tls.crt
tlsKey: secrets/tls.key
peerCert: secrets/peer.crt
peerKey: secrets/peer.key
peerCa: secrets/peer-ca.crt

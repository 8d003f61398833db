#!/bin/sh
# Makes a cluster's tokens and certificates with openssl.
#
# FOLDER/node gets what every node needs. The keys of the two authorities stay in FOLDER, which only
# you can enter. Run again, it renews the nodes' certificates and keeps the tokens and authorities.
set -eu

if [ $# -lt 2 ]; then
  echo "Usage: $0 FOLDER HOST..." >&2
  exit 1
fi
folder=$1
shift

names=DNS:localhost,IP:127.0.0.1
for host; do
  case $host in
    '' | *[!A-Za-z0-9.:*_-]*) echo "\"$host\" is not a host name or an IP address." >&2 && exit 1 ;;
    *:*:*) names=$names,IP:$host ;;
    *:*) echo "Give $host without its port." >&2 && exit 1 ;;
    *[!0-9.]*) names=$names,DNS:$host ;;
    *) names=$names,IP:$host ;;
  esac
done

umask 077
mkdir -p -- "$folder/node"
cd -- "$folder"
chmod 700 .

# Running nodes and their callers would trust nothing that a new authority signs.
for authority in ca peer-ca; do
  if [ -f "node/$authority.crt" ] && [ ! -f "$authority.key" ]; then
    echo "Cannot renew without $folder/$authority.key. Bring it back, or start a new FOLDER." >&2
    exit 1
  fi
done
if [ -f peer-ca.key ]; then
  news='Renewed the certificates, and kept the tokens and the authorities.'
else
  news='Made new tokens and authorities, which no running cluster knows.'
fi

# openssl reports its progress on stderr, so that is shown only if it fails.
ssl() {
  output=$(openssl "$@" 2>&1) || { echo "$output" >&2 && exit 1; }
}

request() {
  ssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "$@"
}

# issue NAME AUTHORITY USAGE
issue() {
  if [ ! -f "$2.key" ]; then
    request -x509 -days 3650 -subj "/CN=Quorate $2" -keyout "$2.key" -out "node/$2.crt"
  fi
  request -subj "/CN=Quorate $1" -keyout new.key -out new.csr
  printf 'subjectAltName=%s\nextendedKeyUsage=%s\n' "$names" "$3" >new.ext
  ssl x509 -req -in new.csr -extfile new.ext -days 365 -out new.crt \
    -CA "node/$2.crt" -CAkey "$2.key" -set_serial "0x$(openssl rand -hex 16)"
  # A node is not given the authority of tls.crt otherwise, and so could not watch its expiry.
  if [ "$1" = tls ]; then cat "node/$2.crt" >>new.crt; fi
  # A container's user is not you, and must be able to read these.
  chmod 644 new.key new.crt "node/$2.crt"
  mv new.key "node/$1.key"
  mv new.crt "node/$1.crt"
  rm new.csr new.ext
}

issue tls ca serverAuth
issue peer peer-ca serverAuth,clientAuth
for right in client admin; do
  [ -f "node/$right.token" ] || ssl rand -out "node/$right.token" -hex 32
  chmod 644 "node/$right.token"
done
chmod 755 node
echo "$news"
echo "$folder/node has the tokens, and certificates for a year for $names."

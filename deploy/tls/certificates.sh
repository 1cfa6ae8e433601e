#!/bin/sh
# Make a private CA, and a certificate from it for each of scheduler, worker and client.
set -eu

if [ $# -ne 1 ]; then
    echo "usage: $0 DIRECTORY" >&2
    exit 2
fi
umask 077
mkdir -p -- "$1"
cd -- "$1"
if [ -e ca.key ] || [ -e ca.pem ]; then
    echo "$0: $1 already holds a CA; remove it or choose another directory" >&2
    exit 1
fi

# A configuration of its own, because the system's would add extensions that vary.
cat >openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END

days=${DAYS:-365}
openssl ecparam -name prime256v1 -genkey -noout -out ca.key
openssl req -config openssl.cnf -new -x509 -sha256 -extensions authority -days "$days" \
    -key ca.key -subj "/CN=dtrace cluster CA" -out ca.pem
for role in scheduler worker client; do
    openssl ecparam -name prime256v1 -genkey -noout -out "$role.key"
    openssl req -config openssl.cnf -new -key "$role.key" -subj "/CN=$role" -out "$role.csr"
    if ! said=$(openssl x509 -req -sha256 -days "$days" -in "$role.csr" -CA ca.pem -CAkey ca.key \
        -CAcreateserial -extfile openssl.cnf -extensions member -out "$role.pem" 2>&1); then
        echo "$said" >&2
        exit 1
    fi
    rm "$role.csr"
done
rm -f openssl.cnf ca.srl

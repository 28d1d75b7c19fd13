"""A throwaway certificate authority."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    """Writes `ca`, and whatever it issues, into a folder."""

    def __init__(self, folder, name="authority"):
        self._folder, self._name, self._key = folder, name, ec.generate_private_key(ec.SECP256R1())
        self.ca = self._sign(name, self._key, x509.BasicConstraints(ca=True, path_length=0))

    def issue(self, name, extension=None):
        """The options `tls_cert` and `tls_key`. A certificate for `localhost` also covers 127.0.0.1."""
        key, path = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{self._name}-{name}.key"
        path.write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        names = [x509.DNSName(name), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        extension = extension or x509.SubjectAlternativeName(names if name == "localhost" else names[:1])
        return {"tls_cert": self._sign(name, key, extension), "tls_key": path}

    def _sign(self, name, key, extension):
        now, path = datetime.now(UTC), self._folder / f"{self._name}-{name}.pem"
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={self._name}"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=1),
            not_valid_after=now + timedelta(days=1),
        )
        path.write_bytes(
            builder.add_extension(extension, False).sign(self._key, hashes.SHA256()).public_bytes(PEM)
        )
        return path

"""Which certificates gRPC can use. It takes others without a word, and then fails every handshake."""

import warnings
from contextlib import suppress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID as Purpose
from cryptography.x509.oid import SignatureAlgorithmOID as Signature

from silentwood.errors import InputError

_ADVICE = "use RSA of 2048 bits or more, or ECDSA on P-256 or P-384"
_PURPOSES = {"server": Purpose.SERVER_AUTH, "client": Purpose.CLIENT_AUTH}
_CURVES = {"secp224r1": "P-224", "secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
# A handshake takes fewer kinds of key than the check of a chain does.
_HANDSHAKES = ("RSA", "P-256", "P-384")
_FEWEST_RSA_BITS = 768
_AUTHORITIES = ("RSA", "Ed25519", *_CURVES.values())
_SIGNATURES = {
    Signature.ED25519,
    *(
        getattr(Signature, f"{kind}_WITH_SHA{n}")
        for kind in ("RSA", "ECDSA")
        for n in (1, 224, 256, 384, 512)
    ),
}
# What cryptography raises for a certificate that it reads more strictly than gRPC does. gRPC then decides.
_TOO_STRICT = (ValueError, x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)


def check_identity(chain: bytes, secret: bytes, side: str) -> None:
    """Refuse a certificate and key with which the "server" or the "client" could complete no handshake."""
    if not (certificates := _parse(chain)):
        return
    if fault := _fault(certificates[0], side):
        raise InputError(f"the TLS certificate {fault}")
    try:
        own = load_pem_private_key(secret, None, unsafe_skip_rsa_key_validation=True).public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"the TLS key is damaged, or of a kind that gRPC cannot use: {_ADVICE}") from None
    if own != certificates[0].public_key():
        raise InputError("the TLS key does not belong to the certificate, which must come first in its chain")
    for authority in certificates[1:]:
        if authority.subject == certificates[0].issuer and (kind := _kind(authority)) not in _AUTHORITIES:
            raise InputError(
                f"the TLS certificate's issuer has a key that gRPC cannot use ({kind}): {_ADVICE}"
            )


def check_authorities(bundle: bytes, what: str) -> None:
    """Refuse a bundle in which no authority can vouch for anyone."""
    authorities = _parse(bundle)
    usable = [each for each in authorities if _kind(each) in _AUTHORITIES]
    if authorities and not usable:
        raise InputError(f"the {what} has a key that gRPC cannot use ({_kind(authorities[0])}): {_ADVICE}")
    if usable and all(map(_expired, usable)):
        raise InputError(f"the {what} {_expired(usable[0])}")


def _parse(pem: bytes) -> list[x509.Certificate]:
    try:
        # Some public authorities have serial numbers that are frowned upon.
        with warnings.catch_warnings(action="ignore"):
            return x509.load_pem_x509_certificates(pem)
    except _TOO_STRICT:
        return []


def _fault(certificate: x509.Certificate, side: str) -> str | None:
    if (kind := _kind(certificate)) not in _HANDSHAKES:
        return f"has a key that gRPC cannot use ({kind}): {_ADVICE}"
    if isinstance(key := certificate.public_key(), rsa.RSAPublicKey) and key.key_size < _FEWEST_RSA_BITS:
        return f"has a key that gRPC cannot use (RSA of {key.key_size} bits): {_ADVICE}"
    if not _checkable(certificate):
        return "is signed in a way that gRPC cannot check: have it signed with RSA or ECDSA, and SHA-256"
    with suppress(*_TOO_STRICT):
        for extension in certificate.extensions:
            value = extension.value
            if isinstance(value, x509.ExtendedKeyUsage) and _PURPOSES[side] not in value:
                return f"is not for a {side}: its extended key usage lacks {side}Auth"
            if isinstance(value, x509.KeyUsage) and not value.digital_signature:
                return "may not sign a handshake: its key usage lacks digitalSignature"
            if isinstance(value, x509.UnrecognizedExtension) and extension.critical:
                return f"has a critical extension that gRPC does not know ({value.oid.dotted_string})"
    return _expired(certificate)


def _checkable(certificate: x509.Certificate) -> bool:
    if certificate.signature_algorithm_oid != Signature.RSASSA_PSS:
        return certificate.signature_algorithm_oid in _SIGNATURES
    # gRPC takes only a salt as long as the digest. OpenSSL 3.0 makes a longer one.
    digest = certificate.signature_hash_algorithm
    size = digest and digest.digest_size
    return getattr(certificate.signature_algorithm_parameters, "_salt_length", size) == size


def _expired(certificate: x509.Certificate) -> str | None:
    end = certificate.not_valid_after_utc
    return f"expired on {end:%Y-%m-%d}: renew it" if end < datetime.now(UTC) else None


def _kind(certificate: x509.Certificate) -> str:
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return "an unusual kind"
    # Written afresh, a key opens with its algorithm's plain name. A certificate may have used another.
    written = key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    start = 2 + max(0, written[1] - 0x80)
    plain = written[start : start + 2 + written[start + 1]] in certificate.tbs_certificate_bytes
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _CURVES.get(key.curve.name, key.curve.name) if plain else "a curve that is not named"
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA" if plain else "RSA-PSS"
    return type(key).__name__.removesuffix("PublicKey")

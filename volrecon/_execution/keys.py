"""The key that the processes of a local cluster share. Without it, nobody else on the machine can connect."""

import datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security

_VALID = datetime.timedelta(days=3650)  # either way, since the clock may be set while a job runs


def new_key() -> bytes:
    """A private key and its own certificate, as PEM. dask's `Security.temporary` takes ten times as long, with RSA."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "volrecon")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _VALID)
        .not_valid_after(now + _VALID)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)


def security(key_file: str) -> "Security":
    """Each side of every connection must show this key."""
    from distributed import Security

    files = {f"tls_{role}_{part}": key_file for role in ("client", "scheduler", "worker") for part in ("key", "cert")}
    return Security(require_encryption=True, tls_ca_file=key_file, **files)

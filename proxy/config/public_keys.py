"""Which JWT algorithms a public key may verify. A token's own `alg` never widens the list."""

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import load_pem_public_key

EDWARDS = ("EdDSA", "Ed25519", "Ed448")  # RFC 9864 adds a name for each curve.
_BY_CURVE = {
    "secp256r1": ["ES256"],
    "secp256k1": ["ES256K"],
    "secp384r1": ["ES384"],
    "secp521r1": ["ES512"],
}


def load_public_key(pem: str) -> PublicKeyTypes | None:
    try:
        return load_pem_public_key(pem.encode())
    except (ValueError, UnsupportedAlgorithm):
        return None


def algorithms_for(key: object) -> list[str]:
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:
        return ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
    if isinstance(key, ec.EllipticCurvePublicKey):
        return _BY_CURVE.get(key.curve.name, [])
    if isinstance(key, ed25519.Ed25519PublicKey):
        return ["EdDSA", "Ed25519"]
    if isinstance(key, ed448.Ed448PublicKey):
        return ["EdDSA", "Ed448"]
    return []

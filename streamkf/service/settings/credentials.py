"""The files with which a broker and the service prove who they are."""

import ssl
from pathlib import Path

from streamkf.errors import InputError
from streamkf.support.text import marked_encoding


def read_password(path: Path) -> str:
    """Return a file's one line, without its end. Spaces may be part of a password, and are kept."""
    lines = [line for line in _text(path).split("\n") if line.strip()]
    if len(lines) != 1:
        raise InputError(f"{path} must hold the password alone, on one line")
    return lines[0]


def tls_context(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    """Return settings that check the broker's certificate and name, by the system's authorities unless one is given."""
    try:
        # Only the certificates themselves are ASCII for sure: bundles have comments between them.
        pem = _text(authority).encode("ascii", "ignore").decode() + "\n" if authority else None
        context = ssl.create_default_context(cadata=pem)
    except (ssl.SSLError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{authority} holds no PEM certificate") from None
    if certificate:
        try:
            context.load_cert_chain(certificate, key, password="")  # without one, OpenSSL would ask the terminal
        except OSError as error:
            cause = "they are not a PEM pair, or the key is encrypted" if isinstance(error, ssl.SSLError) else error
            raise InputError(f"cannot use {certificate} with the key in {key or certificate}: {cause}") from None
    return context


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
        return data.decode(marked_encoding(data) or "utf-8").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8. Save it as that") from None

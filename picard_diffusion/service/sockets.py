"""Taking the port before the model loads, so that a clash shows at once."""

import asyncio
import ipaddress
import socket


def bind(host: str, port: int) -> list[socket.socket]:
    """Bind a socket to each address of `host`. They refuse connections until a server listens."""

    async def bound() -> list[socket.socket]:
        loop = asyncio.get_running_loop()
        async with await loop.create_server(asyncio.Protocol, host, port, start_serving=False) as s:
            return [sock.dup() for sock in s.sockets]

    try:
        return asyncio.run(bound())
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).rpartition(": ")[2]
        raise ValueError(
            f"Cannot listen on {host} port {port}: {reason}. Choose another --host or --port."
        ) from None


def is_loopback(sock: socket.socket) -> bool:
    return ipaddress.ip_address(sock.getsockname()[0]).is_loopback


def url_of(sock: socket.socket) -> str:
    host, port = sock.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

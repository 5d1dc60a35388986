"""An HTTP proxy for CONNECT with a login, which prints each tunnel's target.

Usage: connect_proxy.py HOST PORT USER:PASSWORD
"""

import asyncio
import base64
import contextlib
import sys

HOST, PORT, LOGIN = sys.argv[1:]


async def carry(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while chunk := await reader.read(65536):
            writer.write(chunk)
            await writer.drain()


async def serve(reader, writer):
    with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
        head = await reader.readuntil(b"\r\n\r\n")
        if b"Basic " + base64.b64encode(LOGIN.encode()) not in head:
            writer.write(b"HTTP/1.1 407 Login\r\nContent-Length: 0\r\n\r\n")
            return
        target = head.split()[1].decode()
        print(target, flush=True)
        far_reader, far_writer = await asyncio.open_connection(*target.rsplit(":", 1))
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))


async def main():
    server = await asyncio.start_server(serve, HOST, PORT)
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main())

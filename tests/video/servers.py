"""Small cameras on 127.0.0.1."""

import contextlib
import http.server
import io
import itertools
import re
import socketserver
import struct
import threading
import time

from PIL import Image


@contextlib.contextmanager
def _running(server):
    server.daemon_threads = True
    server.over = threading.Event()
    with server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.over.set()
            server.shutdown()


@contextlib.contextmanager
def web_server(answer):
    """Yield the address of a server that calls answer(request) for each GET."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            with contextlib.suppress(ConnectionError):
                answer(self)

        def begin(self, **headers):
            self.send_response(200)
            for name, value in headers.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()

        def send_chunks(self, chunks, **headers):
            """Without a length, only the last chunk tells the end of a stream from its loss."""
            self.begin(Transfer_Encoding="chunked", **headers)
            for chunk in itertools.chain(filter(None, chunks), [b""]):
                self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))

        def log_message(self, *_):
            """The request line would put a token on standard error."""

    with _running(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)) as port:
        yield f"127.0.0.1:{port}"


def in_turn(*connections, stall=False):
    """Answer each request with the next bytes, or refuse it for None and after the last."""
    waiting = iter(connections)

    def answer(request):
        if (content := next(waiting, None)) is None:
            request.send_error(503)
        elif stall:
            request.begin()
            request.wfile.write(content)
            request.server.over.wait()
        else:
            request.send_chunks([content])

    return answer


def jpeg(frame):
    file = io.BytesIO()
    Image.fromarray(frame).save(file, "JPEG", quality=85)
    return file.getvalue()


def motion_jpeg(frames, period):
    def parts():
        head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
        for picture in map(jpeg, frames):
            yield head % len(picture) + picture + b"\r\n"
            time.sleep(period)

    kind = "multipart/x-mixed-replace; boundary=frame"
    return lambda request: request.send_chunks(parts(), Content_Type=kind)


@contextlib.contextmanager
def rtsp_server(h264, transports):
    """Send raw H.264 of one slice a frame at 10 frames a second of stream time, and then close.

    Each SETUP's Transport is added to `transports`.
    """
    description = b"v=0\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while request := b"".join(iter(lambda: self.rfile.readline().strip(b"\r\n"), b"")):
                method = request.split()[0]
                reply = (
                    b"RTSP/1.0 200 OK\r\nSession: 1\r\n%s\r\n"
                    % re.search(rb"CSeq: \d+", request)[0]
                )
                if method == b"SETUP":
                    transports.append(re.search(rb"Transport: ([\w/]+)", request)[1].decode())
                    reply += b"Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
                body = description if method == b"DESCRIBE" else b""
                self.wfile.write(reply + b"Content-Length: %d\r\n\r\n" % len(body) + body)
                if method == b"PLAY":
                    return self.play()

        def play(self):
            frame = 0
            for sequence, unit in enumerate(re.split(b"\0\0\0\1|\0\0\1", h264)[1:]):
                is_slice = unit[0] & 31 in (1, 5)
                header = struct.pack(">BBHII", 0x80, 96 | is_slice << 7, sequence, 9000 * frame, 1)
                self.wfile.write(struct.pack(">cBH", b"$", 0, len(header + unit)) + header + unit)
                frame += is_slice

    with _running(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)) as port:
        yield f"127.0.0.1:{port}"

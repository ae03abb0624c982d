//! An upload written to the socket by hand, so that a test can stop anywhere in it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::common::{PATIENCE, Server, until};

/// Sends the head of an upload of `size` bytes. `more` holds further header lines.
pub fn begin_upload(server: &Server, token: &str, size: usize, more: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!(
        "POST /api/v1/ropes?images=false HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {token}\r\n\
         Content-Length: {size}\r\n{more}\r\n"
    );
    socket.write_all(head.as_bytes()).unwrap();
    socket
}

/// Sends all of `file` but its last byte, and waits until the server has a file open for it. It must
/// be larger than the node's buffers.
pub fn almost_upload(server: &Server, file: &[u8]) -> TcpStream {
    until("earlier uploads are over", || !is_writing(server));
    let mut socket = begin_upload(server, &server.token, file.len(), "");
    socket.write_all(&file[..file.len() - 1]).unwrap();
    until("the upload reaches the disk", || is_writing(server));
    socket
}

/// Whether the server has a file open in `incoming/`. One without a name takes space too.
pub fn is_writing(server: &Server) -> bool {
    let incoming = server.disk().join("incoming").canonicalize().unwrap();
    let open = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten();
    open.flat_map(|entry| entry.path().read_link()).any(|file| file.parent() == Some(&incoming))
}

/// Reads the head of a response.
pub fn status(socket: &TcpStream) -> u16 {
    let lines = BufReader::new(socket).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    head.first().expect("the server closed without an answer").split(' ').nth(1).unwrap().parse().unwrap()
}

//! A webhook's receiver on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::Value;

pub struct Receiver {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    status: u16,
    /// Each request's path and body, with the status that it got.
    heard: Vec<(String, Value, u16)>,
}

impl Receiver {
    pub fn start(status: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { status, heard: Vec::new() }));
        let shared = state.clone();
        std::thread::spawn(move || {
            listener.incoming().flatten().for_each(|socket| _ = answer(socket, &shared))
        });
        Self { url, state }
    }

    pub fn answer_with(&self, status: u16) {
        self.state.lock().unwrap().status = status;
    }

    pub fn paths(&self) -> Vec<String> {
        self.state.lock().unwrap().heard.iter().map(|it| it.0.clone()).collect()
    }

    /// The events that it has answered with a success.
    pub fn taken(&self) -> Vec<Value> {
        self.state.lock().unwrap().heard.iter().filter(|it| it.2 < 300).map(|it| it.1.clone()).collect()
    }
}

/// `None` if the sender was killed in the middle.
fn answer(mut socket: TcpStream, state: &Mutex<State>) -> Option<()> {
    let mut reader = BufReader::new(&socket);
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let mut body =
        vec![
            0;
            head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap_or(0)
        ];
    reader.read_exact(&mut body).ok()?;
    let mut state = state.lock().unwrap();
    let status = state.status;
    state.heard.push((
        head.first()?.split(' ').nth(1)?.into(),
        serde_json::from_slice(&body).unwrap_or_default(),
        status,
    ));
    write!(
        socket,
        "HTTP/1.1 {status} Fine\r\nLocation: /elsewhere\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
    )
    .ok()
}

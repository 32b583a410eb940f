//! A program that uses the API over the network.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;

use crate::harness::Site;

pub struct Client {
    pub address: SocketAddr,
    /// Each ends in CRLF.
    pub headers: String,
}

impl Client {
    pub fn new(site: &Site, headers: &str) -> Self {
        Self { address: site.status().node.http, headers: headers.into() }
    }

    pub fn with_token(site: &Site, flags: &str) -> Self {
        Self::new(
            site,
            &format!("Authorization: Bearer {}\r\n", site.run(&format!("token create {flags}")).trim()),
        )
    }

    /// Returns the status, the head and the body. `rest` begins with the headers that describe the body.
    pub fn exchange(&self, method: &str, path: &str, rest: &str) -> (u16, String, String) {
        let (mut stream, mut response) = (TcpStream::connect(self.address).unwrap(), Vec::new());
        let head =
            format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{}", self.headers);
        // The daemon may answer, and hang up, before it has read all.
        let _ = stream.write_all((head + rest).as_bytes());
        let _ = stream.read_to_end(&mut response);
        let response = String::from_utf8(response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), head.into(), body.into())
    }

    pub fn call(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let rest = format!("Content-Length: {}\r\n\r\n{body}", body.len());
        let (status, _, body) = self.exchange(method, &format!("/api/v1{path}"), &rest);
        (status, serde_json::from_str(&body).unwrap())
    }

    /// The status and the code.
    pub fn refusal(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let (status, answer) = self.call(method, path, body);
        (status, answer["code"].as_str().unwrap_or_default().into())
    }

    /// Of the items of a list.
    pub fn names(&self, path: &str) -> Vec<String> {
        let name =
            |item: &Value| item["name"].as_str().or(item["volumes"][0]["volume"].as_str()).unwrap().into();
        self.call("GET", path, "").1.as_array().unwrap().iter().map(name).collect()
    }
}

/// The method, the path and the name of every operation. Its path names `tank/db@old` and the like.
pub fn operations() -> Vec<(String, String, String)> {
    let names = [
        ("pool", "tank"),
        ("volume", "db"),
        ("snapshot", "db@old"),
        ("export", "tank%2Fdb"),
        ("token", "admin"),
        ("set", "s"),
        ("peer", "p"),
    ];
    let (document, mut all) = (tierline::api::document(), Vec::new());
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path =
            names.iter().fold(path.clone(), |path, (key, name)| path.replace(&format!("{{{key}}}"), name));
        for (method, operation) in methods.as_object().unwrap() {
            all.push((
                method.to_uppercase(),
                path.clone(),
                operation["operationId"].as_str().unwrap().into(),
            ));
        }
    }
    all
}

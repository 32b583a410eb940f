//! Calls SPDK's JSON-RPC server, which already knows how to take its target through each change.

use std::path::PathBuf;

use serde_json::{Value, json};
use tierline_format::Error;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

pub struct Rpc {
    pub socket: PathBuf,
}

impl Rpc {
    pub async fn call(&self, method: &str, params: Value) -> Result<Value, Error> {
        let _attention = tierline_spdk::Attention::ask();
        let mut request = json!({ "jsonrpc": "2.0", "id": 1, "method": method });
        if !params.is_null() {
            request["params"] = params;
        }
        let mut response = self
            .exchange(&request)
            .await
            .map_err(|error| Error::Conflict(format!("SPDK does not answer: {error}")))?;
        match response["error"]["message"].as_str() {
            Some(message) => Err(Error::Conflict(format!(
                "SPDK refused {method}: {message}; the daemon's log may say more"
            ))),
            None => Ok(response["result"].take()),
        }
    }

    async fn exchange(&self, request: &Value) -> std::io::Result<Value> {
        let (mut stream, mut response) = (UnixStream::connect(&self.socket).await?, Vec::new());
        stream.write_all(request.to_string().as_bytes()).await?;
        // SPDK ends a response with a newline.
        while !response.ends_with(b"\n") && stream.read_buf(&mut response).await? > 0 {}
        Ok(serde_json::from_slice(&response)?)
    }
}

//! Secrets come from files and go to standard output, so that they are on no command line.

use std::io::{IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tierline_policies::access::Secret;

const FILE_BYTES_MAX: u64 = 4096;

pub fn read(path: &Path) -> Result<Secret> {
    read_with(path, "secret", |file| parse(file))
}

/// `-` is standard input. `noun` says what the file has.
pub fn read_with(path: &Path, noun: &str, parse: fn(&mut dyn Read) -> Result<Secret>) -> Result<Secret> {
    let secret = if path == Path::new("-") {
        ensure!(
            !std::io::stdin().is_terminal(),
            "a terminal would show the {noun}; pipe it in, or name a file"
        );
        parse(&mut std::io::stdin())
    } else {
        std::fs::File::open(path).map_err(Into::into).and_then(|mut file| parse(&mut file))
    };
    // A slip may have put the secret itself where the path belongs.
    secret.with_context(|| format!("cannot read the {noun}'s file"))
}

pub fn new_tls_key(is_long: bool) -> String {
    // SPDK takes a key file only without a line ending.
    let ending = if std::io::stdout().is_terminal() { "\n" } else { "" };
    format!("{}{ending}", tierline_nvme::tls::Key::generate(is_long).reveal())
}

fn parse(file: impl Read) -> Result<Secret> {
    let (decoded, mut text) = (tierline_config::as_utf8(file), String::new());
    let len = decoded.take(FILE_BYTES_MAX + 1).read_to_string(&mut text)?;
    ensure!(len as u64 <= FILE_BYTES_MAX, "it has more than {FILE_BYTES_MAX} bytes");
    ensure!(
        !text.contains('\0'),
        "it has NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8"
    );
    let secret = text.trim();
    ensure!(
        !secret.is_empty() && !secret.contains(['\r', '\n']),
        "it must have one line, with only the secret"
    );
    Ok(Secret::new(secret))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secret_reads_the_same_however_it_is_saved() {
        let utf16: Vec<_> = "\u{feff}open sesame\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [b"open sesame", &b"\nopen sesame \n\n"[..], b"\xef\xbb\xbfopen sesame\r\n", &utf16] {
            assert_eq!(parse(saved).unwrap().reveal(), "open sesame");
        }
        for unclear in [b"", &b"open\nsesame"[..], &utf16[2..], b"s\xe9same", &[b'a'; 5000]] {
            assert!(parse(unclear).is_err());
        }
    }
}

//! Values that read the same in a flag and in the config file.

use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use crate::PciAddress;

use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// Lets the config file give these as a string or a whole number.
macro_rules! deserialize_from_text {
    ($($type:ty: $expected:literal,)*) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Text($expected, PhantomData))
            }
        }
    )*};
}

deserialize_from_text! {
    Size: "a size such as \"4GiB\"",
    Span: "a time such as \"90s\"",
    Cores: "cores such as \"0-3\"",
    Address: "an address such as \"127.0.0.1:4420\"",
    Runtime: "\"uring\" or \"spdk\"",
    NvmeTarget: "\"tierline\" or \"spdk\"",
    PciAddress: "a PCI address such as \"0000:01:00.0\"",
    LogLevel: "a log level such as \"info\"",
}

/// Parsing inside the visitor is what gives an error the value's own line.
struct Text<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// A length of time. A number alone is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let span = lower.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(&lower));
        span.map(Self).map_err(|_| format!("{text:?} is not a time; write it as 90s, 2min or 1h"))
    }
}

/// Bytes. `K`, `M`, `G`, `T` and `P` count in 1024s, as do `KiB` and so on; `KB` and so on count in 1000s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let (number, unit) = lower.split_at(
            lower.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(lower.len()),
        );
        let unit = match unit.trim_start().as_bytes() {
            [] | [b'b'] => Some(1),
            [prefix, suffix @ ..] => {
                b"kmgtp".iter().position(|known| known == prefix).and_then(|power| match suffix {
                    b"" | b"i" | b"ib" => Some(1024u128.pow(power as u32 + 1)),
                    b"b" => Some(1000u128.pow(power as u32 + 1)),
                    _ => None,
                })
            }
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let bytes = unit.filter(|unit| *unit > 1 || fraction.is_empty()).and_then(|unit| {
            let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
            u64::try_from(digits.checked_mul(unit)? / 10u128.checked_pow(fraction.len() as u32)?).ok()
        });
        bytes
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size; write it like 512MiB, 1.5TiB or 100GB"))
    }
}

/// Core numbers, ascending.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cores(pub Vec<usize>);

impl FromStr for Cores {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| text.trim().parse::<usize>().ok().filter(|core| *core < 1024);
        let ranges = text.split(',').map(|range| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
        });
        let ranges: Vec<_> = ranges.collect::<Option<_>>().ok_or_else(|| {
            format!("{text:?} is not a list of cores below 1024; write it like 0-3 or 2,4-6")
        })?;
        Ok(Self(ranges.into_iter().flatten().collect::<BTreeSet<_>>().into_iter().collect()))
    }
}

/// An IP address and a port. `localhost` is the only name allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim().to_ascii_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse();
        address.map(Self).map_err(|_| {
            format!("{text:?} is not an IP address with a port; write it like 127.0.0.1:4420 or [::1]:4420")
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Runtime {
    #[default]
    Uring,
    Spdk,
}

impl std::fmt::Display for Runtime {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(if *self == Self::Uring { "uring" } else { "spdk" })
    }
}

impl FromStr for Runtime {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "uring" | "io_uring" => Ok(Self::Uring),
            "spdk" => Ok(Self::Spdk),
            _ => Err(format!("{text:?} is not a runtime; use uring or spdk")),
        }
    }
}

/// Whose code serves NVMe hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NvmeTarget {
    Tierline,
    Spdk,
}

impl FromStr for NvmeTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "tierline" => Ok(Self::Tierline),
            "spdk" => Ok(Self::Spdk),
            _ => Err(format!("{text:?} is not an NVMe target; use tierline or spdk")),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl FromStr for LogLevel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "error" => Ok(Self::Error),
            "warn" | "warning" => Ok(Self::Warn),
            "info" => Ok(Self::Info),
            "debug" => Ok(Self::Debug),
            _ => Err(format!("{text:?} is not a log level; use error, warn, info or debug")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact() {
        let sizes = [
            ("0", 0),
            ("4096", 4096),
            ("4k", 4096),
            (" 100 GiB", 100 << 30),
            ("1.5T", 3 << 39),
            ("2gb", 2_000_000_000),
        ];
        sizes.into_iter().for_each(|(text, bytes)| assert_eq!(text.parse(), Ok(Size(bytes))));
        for text in ["", "G", "-1", "1,5G", "1.024", "1.2.3G", "1e3", "5 bits", "99999999P", "१"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn cores_are_merged_and_sorted() {
        assert_eq!("6, 0-2,1".parse(), Ok(Cores(vec![0, 1, 2, 6])));
        ["", "3-1", "0-99999999999", "a", "1,"]
            .iter()
            .for_each(|text| assert!(text.parse::<Cores>().is_err(), "{text}"));
    }
}

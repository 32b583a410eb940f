//! A session's operational keys (13).

use crate::pdu::Digests;
use crate::text::{Pairs, Text, number};

/// What a command may bring unasked, so this bounds a session's memory.
const FIRST_BURST_BYTES_MAX: u32 = 64 << 10;
const BURST_BYTES_MAX: u32 = 1 << 20;
const LENGTHS: std::ops::Range<u32> = 512..1 << 24;

#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub digests: Digests,
    /// The most data that the host takes in one PDU.
    pub segment_bytes: usize,
    pub burst_bytes: usize,
    pub first_burst_bytes: usize,
    pub immediate_data: bool,
    pub initial_r2t: bool,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            segment_bytes: 8192,
            burst_bytes: 256 << 10,
            first_burst_bytes: 64 << 10,
            immediate_data: true,
            initial_r2t: true,
        }
    }
}

impl Parameters {
    pub fn negotiate(&mut self, mut offers: Pairs<'_>, answers: &mut Text) {
        // The first burst is limited by this one, in whichever order they come.
        let burst = offers.take("MaxBurstLength").map(|value| ("MaxBurstLength", value));
        for (key, value) in burst.into_iter().chain(offers.0) {
            if !self.declare(key, value) {
                answers.add(key, self.answer(key, value).unwrap_or_else(|| "Reject".into()));
            }
        }
    }

    /// Takes a key that needs no answer, and says whether it was one.
    pub fn declare(&mut self, key: &str, value: &str) -> bool {
        match (key, number(value)) {
            ("MaxRecvDataSegmentLength", Some(bytes)) if LENGTHS.contains(&bytes) => {
                self.segment_bytes = bytes as usize
            }
            ("InitiatorAlias", _) => {}
            _ => return false,
        }
        true
    }

    /// `None` for a value that is not valid.
    fn answer(&mut self, key: &str, value: &str) -> Option<String> {
        let at_most = |ours: u32| {
            number(value).filter(|bytes| LENGTHS.contains(bytes)).map(|bytes| bytes.min(ours) as usize)
        };
        let flag = [("Yes", true), ("No", false)]
            .into_iter()
            .find_map(|(word, flag)| (word == value).then_some(flag));
        let digest = value.split(',').find(|choice| ["CRC32C", "None"].contains(choice));
        let answer = match key {
            "HeaderDigest" => digest.inspect(|digest| self.digests.header = *digest != "None")?,
            "DataDigest" => digest.inspect(|digest| self.digests.data = *digest != "None")?,
            "ImmediateData" => flag.inspect(|flag| self.immediate_data = *flag).and(Some(value))?,
            "InitialR2T" => flag.inspect(|flag| self.initial_r2t = *flag).and(Some(value))?,
            "MaxBurstLength" => {
                self.burst_bytes = at_most(BURST_BYTES_MAX)?;
                return Some(self.burst_bytes.to_string());
            }
            "FirstBurstLength" => {
                self.first_burst_bytes = at_most(FIRST_BURST_BYTES_MAX)?.min(self.burst_bytes);
                return Some(self.first_burst_bytes.to_string());
            }
            "DefaultTime2Wait" => {
                return number(value).filter(|seconds| *seconds <= 3600).map(|seconds| seconds.to_string());
            }
            "iSCSIProtocolLevel" => return number(value).map(|level| level.min(1).to_string()),
            "MaxConnections" | "MaxOutstandingR2T" => {
                number(value).filter(|count| *count > 0).and(Some("1"))?
            }
            "DefaultTime2Retain" | "ErrorRecoveryLevel" => number(value).and(Some("0"))?,
            "DataPDUInOrder" | "DataSequenceInOrder" => flag.and(Some("Yes"))?,
            "IFMarker" | "OFMarker" | "RDMAExtensions" => flag.and(Some("No"))?,
            "TaskReporting" => value.split(',').find(|choice| *choice == "RFC3720")?,
            "IFMarkInt" | "OFMarkInt" | "MaxRecvDataSegmentLength" | "SendTargets" => return None,
            _ => "NotUnderstood",
        };
        Some(answer.into())
    }
}

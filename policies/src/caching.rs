//! A volume's caching policy: which of its blocks the SSD admits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::eviction::PageVisit;

/// How a block came to be in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A page of a volume map.
    Metadata,
    Checksums,
    RandomRead,
    SequentialRead,
    ReadAhead,
    RandomWrite,
    SequentialWrite,
}

impl Arrival {
    pub fn is_metadata(self) -> bool {
        matches!(self, Self::Metadata | Self::Checksums)
    }
}

/// What a policy makes of a write.
#[derive(Clone, Copy, Debug)]
pub struct WritePlan {
    /// Go around the SSDs.
    pub bypass: bool,
    pub stay: Stay,
    /// Whether a block that stays, and one that passes through, leaves a clean copy when destaged.
    pub keep_staying: bool,
    pub keep_passing: bool,
}

/// When a written block stays as write cache, rather than being destaged with the next batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stay {
    Never,
    /// If the block's previous write was random too.
    AfterRandomWrite,
    Always,
}

impl WritePlan {
    /// Whether a block stays, and whether it leaves a clean copy.
    pub fn fate(&self, after_random_write: bool) -> (bool, bool) {
        let stays = self.stay == Stay::Always || (self.stay == Stay::AfterRandomWrite && after_random_write);
        (stays, if stays { self.keep_staying } else { self.keep_passing })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ReadPolicy {
    None,
    Meta,
    RandomRead,
    RandomReadWrite,
    AllRead,
    AllReadRandomWrite,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct CachingPolicy {
    read: ReadPolicy,
    caches_overwrites: bool,
}

/// Each read policy's name without write caching, and with it.
const NAMES: [(ReadPolicy, &str, &str); 7] = [
    (ReadPolicy::None, "none", "noread-random_write"),
    (ReadPolicy::Meta, "meta", "meta-random_write"),
    (ReadPolicy::RandomRead, "random_read", "auto"),
    (ReadPolicy::RandomReadWrite, "random_read_write", "random_read_write-random_write"),
    (ReadPolicy::AllRead, "all_read", "all_read-random_write"),
    (ReadPolicy::AllReadRandomWrite, "all_read_random_write", "all_read_random_write-random_write"),
    (ReadPolicy::All, "all", "all-random_write"),
];

crate::schema_of_names!(CachingPolicy, Self::every());

impl CachingPolicy {
    pub const NONE: Self = Self { read: ReadPolicy::None, caches_overwrites: false };
    pub const AUTO: Self = Self { read: ReadPolicy::RandomRead, caches_overwrites: true };

    pub fn every() -> impl Iterator<Item = Self> {
        NAMES.iter().flat_map(|(read, ..)| {
            [false, true].map(|caches_overwrites| Self { read: *read, caches_overwrites })
        })
    }

    /// Whether the SSD keeps a clean copy of a block that arrived this way.
    pub fn admits(self, arrival: Arrival) -> bool {
        use ReadPolicy::{All, AllRead, AllReadRandomWrite, Meta, None, RandomReadWrite};
        match arrival {
            Arrival::Metadata | Arrival::Checksums => self.read != None,
            Arrival::RandomRead => !matches!(self.read, None | Meta),
            Arrival::SequentialRead | Arrival::ReadAhead => {
                matches!(self.read, AllRead | AllReadRandomWrite | All)
            }
            Arrival::RandomWrite => matches!(self.read, RandomReadWrite | AllReadRandomWrite | All),
            Arrival::SequentialWrite => self.read == All,
        }
    }

    /// Whether a random write stays on the SSD when the block's previous write was random too.
    pub fn caches_overwrites(self) -> bool {
        self.caches_overwrites
    }

    pub(crate) fn admitting_all(self) -> Self {
        Self { read: ReadPolicy::All, ..self }
    }

    /// `page` is `None` unless the algorithm is `promotion`.
    pub fn plan_write(self, sequential: bool, page: Option<PageVisit>) -> WritePlan {
        let arrival = if sequential { Arrival::SequentialWrite } else { Arrival::RandomWrite };
        let is_cached = page.is_none_or(|page| page != PageVisit::Absent);
        WritePlan {
            bypass: sequential && !(is_cached && self.admits(arrival)),
            stay: match page {
                _ if sequential || !self.caches_overwrites || !is_cached => Stay::Never,
                None => Stay::AfterRandomWrite,
                Some(_) => Stay::Always,
            },
            keep_staying: self.admits(Arrival::RandomRead),
            keep_passing: is_cached && self.admits(arrival),
        }
    }

    /// Whether `promotion` counts such an access toward copying its page to the SSD.
    pub fn promotes(self, arrival: Arrival) -> bool {
        match arrival {
            Arrival::RandomRead => self.admits(arrival),
            // The copy is mostly of blocks that were not written, which only a read would use.
            Arrival::RandomWrite => {
                self.admits(Arrival::RandomRead) && (self.caches_overwrites || self.admits(arrival))
            }
            _ => false,
        }
    }

    pub fn name(self) -> &'static str {
        let (_, plain, write_cached) = NAMES[self.read as usize];
        if self.caches_overwrites { write_cached } else { plain }
    }
}

impl Default for CachingPolicy {
    fn default() -> Self {
        Self::AUTO
    }
}

#[derive(Debug, thiserror::Error)]
#[error("there is no caching policy {given:?}; the nearest is `{}`", nearest.join("` or `"))]
pub struct UnknownPolicy {
    given: String,
    nearest: Vec<&'static str>,
}

impl FromStr for CachingPolicy {
    type Err = UnknownPolicy;

    fn from_str(given: &str) -> Result<Self, UnknownPolicy> {
        let name: String = given.trim().to_ascii_lowercase().chars().take(64).collect();
        Self::every().find(|policy| policy.name() == name).ok_or_else(|| {
            // Two names differ only in a separator, and whoever mistypes one should see both.
            let distance =
                |known: &&str| strsim::levenshtein(&known.replace('-', "_"), &name.replace('-', "_"));
            let least = Self::every().map(|policy| distance(&policy.name())).min();
            let nearest =
                Self::every().map(Self::name).filter(|known| Some(distance(known)) == least).collect();
            UnknownPolicy { given: name, nearest }
        })
    }
}

impl TryFrom<String> for CachingPolicy {
    type Error = UnknownPolicy;

    fn try_from(name: String) -> Result<Self, UnknownPolicy> {
        name.parse()
    }
}

impl From<CachingPolicy> for String {
    fn from(policy: CachingPolicy) -> Self {
        policy.name().into()
    }
}

impl fmt::Display for CachingPolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_the_14_names_parses_to_itself_in_any_case() {
        assert_eq!(CachingPolicy::every().count(), 14);
        for policy in CachingPolicy::every() {
            assert_eq!(policy.name().to_uppercase().parse::<CachingPolicy>().unwrap(), policy);
        }
    }

    #[test]
    fn near_miss_gets_a_suggestion_and_no_guess() {
        let error = "random-read".parse::<CachingPolicy>().unwrap_err();
        assert!(error.to_string().ends_with("the nearest is `random_read`"));
        let error = "all-read-random-write".parse::<CachingPolicy>().unwrap_err();
        assert!(error.to_string().ends_with("`all_read-random_write` or `all_read_random_write`"));
    }

    #[test]
    fn read_policies_admit_what_their_names_say() {
        use Arrival::*;
        let admitted = |name: &str| {
            let policy: CachingPolicy = name.parse().unwrap();
            [Metadata, RandomRead, SequentialRead, ReadAhead, RandomWrite, SequentialWrite]
                .map(|arrival| u8::from(policy.admits(arrival)))
        };
        assert_eq!(admitted("none"), [0, 0, 0, 0, 0, 0]);
        assert_eq!(admitted("meta"), [1, 0, 0, 0, 0, 0]);
        assert_eq!(admitted("auto"), [1, 1, 0, 0, 0, 0]);
        assert_eq!(admitted("random_read_write"), [1, 1, 0, 0, 1, 0]);
        assert_eq!(admitted("all_read-random_write"), [1, 1, 1, 1, 0, 0]);
        assert_eq!(admitted("all_read_random_write"), [1, 1, 1, 1, 1, 0]);
        assert_eq!(admitted("all"), [1, 1, 1, 1, 1, 1]);
    }
}

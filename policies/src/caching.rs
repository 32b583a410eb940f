//! A volume's caching policy: which of its blocks the SSD admits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// How a block came to be in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Metadata,
    RandomRead,
    SequentialRead,
    ReadAhead,
    RandomWrite,
    SequentialWrite,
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
            Arrival::Metadata => self.read != None,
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
#[error("there is no caching policy {given:?}; the nearest is `{nearest}`")]
pub struct UnknownPolicy {
    given: String,
    nearest: CachingPolicy,
}

impl FromStr for CachingPolicy {
    type Err = UnknownPolicy;

    fn from_str(given: &str) -> Result<Self, UnknownPolicy> {
        let name: String = given.trim().to_ascii_lowercase().chars().take(64).collect();
        let nearest =
            Self::every().min_by_key(|policy| strsim::levenshtein(policy.name(), &name)).unwrap_or_default();
        if nearest.name() == name { Ok(nearest) } else { Err(UnknownPolicy { given: name, nearest }) }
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

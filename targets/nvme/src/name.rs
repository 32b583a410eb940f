//! NVMe Qualified Names.

pub(crate) const NQN_BYTES_MAX: usize = 223;

/// Checks an NVMe Qualified Name (NVMe 7.9) that an administrator gives. It is as strict as SPDK's target,
/// so that every export works on both runtimes.
pub fn check_nqn(nqn: &str) -> Result<(), String> {
    let fits = |text: &str, pattern: &str, is_digit: fn(&u8) -> bool| {
        let pairs = || text.bytes().zip(pattern.bytes());
        text.len() == pattern.len()
            && pairs().all(|(byte, wanted)| if wanted == b'#' { is_digit(&byte) } else { byte == wanted })
    };
    let is_label = |label: &str| {
        label.len() <= 63
            && label.starts_with(|first: char| first.is_ascii_alphabetic())
            && !label.ends_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let has_form = match (nqn.strip_prefix("nqn.2014-08.org.nvmexpress:uuid:"), nqn.split_at_checked(12)) {
        (Some(uuid), _) => fits(uuid, "########-####-####-####-############", u8::is_ascii_hexdigit),
        (None, Some((date, rest))) => {
            fits(date, "nqn.####-##.", u8::is_ascii_digit)
                && rest
                    .split_once(':')
                    .is_some_and(|(domain, name)| !name.is_empty() && domain.split('.').all(is_label))
        }
        _ => false,
    };
    if nqn.len() > NQN_BYTES_MAX {
        Err(format!("an NQN has at most {NQN_BYTES_MAX} bytes"))
    } else if !has_form || nqn.chars().any(|letter| letter.is_control() || letter.is_whitespace()) {
        Err(format!(
            "{nqn:?} is not an NQN, which looks like nqn.2026-12.com.example:name; a Linux host has its own in \
             /etc/nvme/hostnqn"
        ))
    } else {
        Ok(())
    }
}

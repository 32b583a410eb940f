//! iSCSI names (4.2.7).

pub const NAME_BYTES_MAX: usize = 223;

/// Checks a name that an administrator gives, and returns it in lower case, as names are compared. It lets
/// pass what initiators are known to put in their names against the rules, such as `_`.
pub fn check_name(name: &str) -> Result<String, String> {
    let name = name.to_lowercase();
    let is_hex = |digits: &str| digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    let has_form = match name.split_once('.') {
        Some(("iqn", rest)) => {
            rest.len() > 8
                && rest.bytes().zip(b"####-##.").all(|(byte, wanted)| {
                    if *wanted == b'#' { byte.is_ascii_digit() } else { byte == *wanted }
                })
        }
        Some(("eui", digits)) => digits.len() == 16 && is_hex(digits),
        Some(("naa", digits)) => [16, 32].contains(&digits.len()) && is_hex(digits),
        _ => false,
    };
    if name.len() > NAME_BYTES_MAX {
        Err(format!("an iSCSI name has at most {NAME_BYTES_MAX} bytes"))
    } else if has_form && name.chars().all(|letter| letter.is_alphanumeric() || "-.:_".contains(letter)) {
        Ok(name)
    } else {
        Err(format!(
            "{name:?} is not an iSCSI name, which looks like iqn.2026-12.com.example:name; a Linux host has its \
             own in /etc/iscsi/initiatorname.iscsi"
        ))
    }
}

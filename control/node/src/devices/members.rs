//! What the names of a pool's devices say.

use std::path::Path;

use tierline_config::DeviceSpec;
use tierline_format::{Catalog, Error, Member};
use tierline_system::disks::Footprint;
use uuid::Uuid;

pub fn is_volatile(device: &str) -> bool {
    device.parse::<DeviceSpec>().is_ok_and(|spec| matches!(spec.base(), DeviceSpec::Malloc(_)))
}

pub fn has_volatile_device(catalog: &Catalog) -> bool {
    catalog.members().any(|member| is_volatile(&member.name))
}

pub fn check_durable(catalog: &Catalog, joining: &[String]) -> Result<(), Error> {
    if joining.iter().any(|name| is_volatile(name)) && !has_volatile_device(catalog) {
        let name = &catalog.name;
        return Err(Error::Conflict(format!(
            "with a device in memory, {name} would be lost when the daemon stops"
        )));
    }
    Ok(())
}

/// Finds members by a path to them or by their UUID. Of several with one name, a failed one comes first.
pub fn pick<'a>(
    members: impl Iterator<Item = &'a Member>,
    names: &[String],
    complaint: &str,
) -> Result<Vec<Uuid>, Error> {
    let real = |name: &str| Path::new(name).canonicalize().ok();
    let (members, mut picked): (Vec<_>, _) = (members.collect(), Vec::new());
    for name in names {
        let footprint = Footprint::at(name.as_ref());
        let is_named = |member: &&&Member| {
            member.name == *name
                || member.uuid.to_string() == *name
                || real(name).is_some_and(|path| Some(path) == real(&member.name))
                || footprint.as_ref().is_some_and(|named| {
                    Footprint::at(member.name.as_ref()).is_some_and(|own| own.is_certainly(named))
                })
        };
        let named = members.iter().filter(is_named).filter(|member| !picked.contains(&member.uuid));
        let missing = || match members.iter().any(|member| is_named(&member)) {
            true => Error::Invalid(format!("{name} is named twice")),
            false => Error::NotFound(format!("{name} {complaint}; see `tierline device list`")),
        };
        picked.push(named.min_by_key(|member| !member.failed).ok_or_else(missing)?.uuid);
    }
    Ok(picked)
}

/// The unit that a member is, and the name of its SSD.
pub fn unit_of(member: &Member) -> Option<(u8, String)> {
    let DeviceSpec::Unit(unit, ssd) = member.name.parse().ok()? else { return None };
    Some((unit, ssd.to_string()))
}

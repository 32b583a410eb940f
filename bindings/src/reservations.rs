//! Has SPDK's NVMe-oF target keep a volume's reservations with the volume's [`Keeper`].

use std::ffi::{CStr, c_char, c_int};

use tierline_policies::reservation::{Kind, Registrant, Reservation, Reservations};

use crate::{Keeper, ffi, module};

/// Call it once, before SPDK starts.
pub(crate) fn install() {
    let operations = ffi::spdk_nvmf_ns_reservation_ops {
        is_ptpl_capable: Some(is_ours),
        ptpl_store: Some(store),
        ptpl_load: Some(load),
    };
    // SAFETY: SPDK copies the structure, and no thread of its runs yet.
    unsafe { ffi::spdk_nvmf_set_custom_ns_reservation_ops(&raw const operations) };
}

/// # Safety
/// The namespace must outlive the result.
unsafe fn keeper_of<'a>(namespace: *const ffi::spdk_nvmf_ns) -> Option<&'a dyn Keeper> {
    // SAFETY: a namespace keeps its bdev open.
    unsafe {
        let bdev = ffi::spdk_nvmf_ns_get_bdev(namespace.cast_mut());
        ((*bdev).module == module::get()).then(|| &*(*(*bdev).ctxt.cast::<module::Registered>()).keeper)
    }
}

unsafe extern "C" fn is_ours(namespace: *const ffi::spdk_nvmf_ns) -> bool {
    // SAFETY: SPDK passes a live namespace.
    unsafe { keeper_of(namespace) }.is_some()
}

unsafe extern "C" fn store(
    namespace: *const ffi::spdk_nvmf_ns,
    info: *const ffi::spdk_nvmf_reservation_info,
) -> c_int {
    // SAFETY: SPDK passes a live namespace, and its state.
    let (keeper, info) = unsafe { (keeper_of(namespace), &*info) };
    let mut reservations = Reservations::default();
    if info.ptpl_activated != 0 {
        let registrants = info.registrants.iter().take(info.num_regs.into());
        reservations
            .registrants
            .extend(registrants.map(|theirs| Registrant { port: text(&theirs.host_uuid), key: theirs.rkey }));
        let kind = Kind::ALL.get(usize::from(info.rtype).wrapping_sub(1));
        reservations.held = kind.map(|kind| Reservation::new(*kind, &text(&info.holder_uuid)));
    }
    if keeper.is_some_and(|keeper| keeper.store_reservations(reservations)) { 0 } else { -1 }
}

unsafe extern "C" fn load(
    namespace: *const ffi::spdk_nvmf_ns,
    info: *mut ffi::spdk_nvmf_reservation_info,
) -> c_int {
    // SAFETY: SPDK passes a live namespace, and a zeroed structure that has room for the UUID as text.
    let (keeper, info) = unsafe {
        let uuid = ffi::spdk_bdev_get_uuid(ffi::spdk_nvmf_ns_get_bdev(namespace.cast_mut()));
        ffi::spdk_uuid_fmt_lower((*info).bdev_uuid.as_mut_ptr(), (*info).bdev_uuid.len(), uuid);
        (keeper_of(namespace), &mut *info)
    };
    let reservations = keeper.map(Keeper::load_reservations).unwrap_or_default();
    if reservations.registrants.len() > info.registrants.len() {
        tracing::error!(
            "a volume has more registered hosts than the {} that SPDK can hold",
            info.registrants.len()
        );
        return -1;
    }
    (info.ptpl_activated, info.num_regs) = (1, reservations.registrants.len() as u8);
    for (theirs, ours) in info.registrants.iter_mut().zip(&reservations.registrants) {
        theirs.rkey = ours.key;
        set_text(&mut theirs.host_uuid, &ours.port);
    }
    if let Some(holder) = reservations.registrants.iter().find(|ours| reservations.is_holder(&ours.port)) {
        (info.crkey, info.rtype) = (holder.key, reservations.kind().map_or(0, |kind| kind as u8 + 1));
        set_text(&mut info.holder_uuid, &holder.port);
    }
    0
}

fn text(field: &[c_char]) -> String {
    let bytes: Vec<_> = field.iter().map(|byte| byte.to_ne_bytes()[0]).collect();
    CStr::from_bytes_until_nul(&bytes).unwrap_or_default().to_string_lossy().into()
}

fn set_text(field: &mut [c_char], text: &str) {
    let room = field.len() - 1;
    field[..room].iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte as c_char);
}

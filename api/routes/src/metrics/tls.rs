//! The metrics of NVMe/TCP over TLS.

use tierline_api_types::Status;

use super::families::{Definition, Families};

const TLS: &[Definition<Status>] = &[
    ("sessions", "NVMe controllers that use TLS.", |status| status.tls.sessions.into()),
    ("connections_total", "Connections whose TLS handshake succeeded.", |status| {
        status.tls.connections.into()
    }),
    ("failed_handshakes_total", "TLS handshakes that failed.", |status| status.tls.failed_handshakes.into()),
    ("cleartext_refusals_total", "Logins without TLS to an export that requires it.", |status| {
        status.tls.cleartext_refusals.into()
    }),
];

pub fn add(families: &mut Families, status: &Status) {
    families.add("tls_", TLS, [(vec![], status)]);
}

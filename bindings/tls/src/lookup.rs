//! Gives OpenSSL the key for an identity. The `openssl` crate wraps only the callback of TLS 1.2, which has no SHA-384.

use std::ffi::{c_int, c_uchar};
use std::sync::LazyLock;

use foreign_types::ForeignTypeRef;
use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslOptions, SslRef, SslSessionCacheMode, SslVersion};
use openssl_sys::{SSL, SSL_CIPHER, SSL_CTX, SSL_SESSION, SSL_SESSION_free, TLS1_3_VERSION};

use crate::{Psk, Suite};

const IDENTITIES_MAX: usize = 8;

type FindSession = unsafe extern "C" fn(*mut SSL, *const c_uchar, usize, *mut *mut SSL_SESSION) -> c_int;

unsafe extern "C" {
    fn SSL_CTX_set_psk_find_session_callback(context: *mut SSL_CTX, callback: FindSession);
    fn SSL_CIPHER_find(ssl: *mut SSL, code: *const c_uchar) -> *const SSL_CIPHER;
    fn SSL_SESSION_new() -> *mut SSL_SESSION;
    fn SSL_SESSION_set1_master_key(session: *mut SSL_SESSION, key: *const c_uchar, len: usize) -> c_int;
    fn SSL_SESSION_set_cipher(session: *mut SSL_SESSION, cipher: *const SSL_CIPHER) -> c_int;
    fn SSL_SESSION_set_protocol_version(session: *mut SSL_SESSION, version: c_int) -> c_int;
}

/// What one handshake knows, and has been offered.
struct Lookup {
    psk: Option<Psk>,
    offered: Vec<Vec<u8>>,
}

/// With the place of each handshake's [`Lookup`].
type Shared = (SslContext, Index<Ssl, Lookup>);

/// Made for the first client, so that a node without TLS never starts OpenSSL.
static SHARED: LazyLock<Result<Shared, ErrorStack>> = LazyLock::new(|| {
    // It has no certificate, so no handshake ends without a pre-shared key.
    let mut context = SslContext::builder(SslMethod::tls_server())?;
    context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    context.set_ciphersuites(&[Suite::Aes128GcmSha256, Suite::Aes256GcmSha384].map(Suite::name).join(":"))?;
    // A ticket would let a client in after its key has been replaced.
    context.set_num_tickets(0)?;
    context.set_options(SslOptions::NO_TICKET);
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    // SAFETY: the context is live, and `find_session` has the signature that OpenSSL declares.
    unsafe { SSL_CTX_set_psk_find_session_callback(context.as_ptr(), find_session) };
    Ok((context.build(), Ssl::new_ex_index()?))
});

/// The server's end of one handshake, which accepts only `psk`.
pub fn server(psk: Option<Psk>) -> Result<Ssl, ErrorStack> {
    let (context, index) = SHARED.as_ref().map_err(Clone::clone)?;
    let mut ssl = Ssl::new(context)?;
    if let Some(psk) = &psk {
        // OpenSSL chooses the suite before it looks at the keys.
        ssl.set_ciphersuites(psk.suite.name())?;
    }
    ssl.set_ex_data(*index, Lookup { psk, offered: Vec::new() });
    ssl.set_accept_state();
    Ok(ssl)
}

/// The client's first identities, once its hello has been read.
pub fn offered(ssl: &SslRef) -> &[Vec<u8>] {
    let lookup = SHARED.as_ref().ok().and_then(|(_, index)| ssl.ex_data(*index));
    lookup.map_or(&[], |lookup| &lookup.offered)
}

/// Returns 0 for an error. Success with a null session means that the identity is unknown.
unsafe extern "C" fn find_session(
    ssl: *mut SSL,
    identity: *const c_uchar,
    len: usize,
    found: *mut *mut SSL_SESSION,
) -> c_int {
    // SAFETY: OpenSSL passes the connection that is in the handshake, to which our caller has the only reference;
    // `len` bytes within the client's message; and a place for the result.
    let (ssl, identity, found) =
        unsafe { (SslRef::from_ptr_mut(ssl), std::slice::from_raw_parts(identity, len), &mut *found) };
    *found = std::ptr::null_mut();
    let connection = ssl.as_ptr();
    let Some(lookup) = SHARED.as_ref().ok().and_then(|(_, index)| ssl.ex_data_mut(*index)) else { return 0 };
    if lookup.offered.len() < IDENTITIES_MAX {
        lookup.offered.push(identity.into());
    }
    let Some(psk) = lookup.psk.as_ref().filter(|psk| psk.identity == identity) else { return 1 };
    // SAFETY: the suite's code has the two bytes that are read, and the key is copied. Neither a null session nor a
    // null cipher is used, and the session is either freed here or given to OpenSSL, which frees it.
    unsafe {
        let (session, cipher) = (SSL_SESSION_new(), SSL_CIPHER_find(connection, psk.suite.code().as_ptr()));
        let is_made = !session.is_null()
            && !cipher.is_null()
            && SSL_SESSION_set1_master_key(session, psk.key.as_ptr(), psk.key.len()) == 1
            && SSL_SESSION_set_cipher(session, cipher) == 1
            && SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION) == 1;
        if is_made {
            *found = session;
        } else {
            SSL_SESSION_free(session);
        }
        is_made.into()
    }
}

//! The login phase (6.3): who the host is, whether it may come in, and on what terms.

use std::collections::HashSet;
use std::sync::Arc;

use tierline_target::{Admission, Applicant, Backend, Endpoints, Fault, Protocol, Refusal, Session};

use crate::SEGMENT_BYTES_MAX;
use crate::chap::Exchange;
use crate::name::NAME_BYTES_MAX;
use crate::negotiation::Parameters;
use crate::pdu::{Header, flag, opcode};
use crate::text::{Pairs, TEXT_BYTES_MAX, Text};

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
/// Of a login's response.
const ANSWER_BYTES_MAX: usize = 8192;
const KEYS_MAX: usize = 1024;

/// 11.13.5.
pub mod status {
    pub const INITIATOR_ERROR: u16 = 0x0200;
    pub const AUTHENTICATION_FAILED: u16 = 0x0201;
    pub const NOT_AUTHORIZED: u16 = 0x0202;
    pub const NOT_FOUND: u16 = 0x0203;
    pub const UNSUPPORTED_VERSION: u16 = 0x0205;
    pub const MISSING_PARAMETER: u16 = 0x0207;
    pub const UNSUPPORTED_SESSION_TYPE: u16 = 0x0209;
    pub const NO_SUCH_SESSION: u16 = 0x020a;
    pub const INVALID_DURING_LOGIN: u16 = 0x020b;
    pub const UNAVAILABLE: u16 = 0x0301;
}

/// A status, and the reason for the log.
struct Denial(u16, String);

fn deny<T>(status: u16, reason: &str) -> Result<T, Denial> {
    Err(Denial(status, reason.into()))
}

impl From<&str> for Denial {
    fn from(reason: &str) -> Self {
        Self(status::INITIATOR_ERROR, reason.into())
    }
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::UnknownExport => status::NOT_FOUND,
            Refusal::HostNotAdmitted
            | Refusal::TlsRequired
            | Refusal::UnknownTlsKey
            | Refusal::OtherTlsIdentity
            | Refusal::MixedQueues => status::NOT_AUTHORIZED,
            Refusal::UnknownSession => status::NO_SUCH_SESSION,
            Refusal::Busy => status::UNAVAILABLE,
        };
        Self(status, refusal.to_string())
    }
}

impl From<Fault> for Denial {
    fn from(_: Fault) -> Self {
        Self(status::UNAVAILABLE, "the target is stopping".into())
    }
}

pub enum Progress {
    Continuing,
    Denied,
    Complete(Arc<Session>),
}

pub struct Login {
    endpoints: Endpoints,
    pub request: Header,
    /// Of the request, and of those that it continues.
    pub text: Vec<u8>,
    pub response: (Header, Text),
    pub progress: Progress,
    pub parameters: Parameters,
    /// The stage that the next request must be in, once there has been one.
    stage: Option<u8>,
    applicant: Option<Applicant>,
    admission: Option<Admission>,
    chap: Exchange,
    keys_seen: HashSet<String>,
    has_declared: bool,
}

impl Login {
    pub fn new(endpoints: Endpoints) -> Self {
        Self {
            endpoints,
            request: Header::default(),
            text: Vec::new(),
            response: Default::default(),
            progress: Progress::Continuing,
            parameters: Parameters::default(),
            stage: None,
            applicant: None,
            admission: None,
            chap: Exchange::default(),
            keys_seen: HashSet::new(),
            has_declared: false,
        }
    }

    pub fn has_begun(&self) -> bool {
        self.stage.is_some()
    }

    pub fn failure(request: &Header, status: u16) -> Header {
        let data_sequence = (u32::from(status) << 16).into();
        Header {
            flags: 0,
            lun: request.lun,
            data_sequence,
            ..Header::answering(request, opcode::LOGIN_RESPONSE)
        }
    }

    /// Answers [`Self::request`].
    pub async fn respond(&mut self, backend: &impl Backend) {
        let mut answers = Text::default();
        self.response = match self.step(backend, &mut answers).await {
            Ok(flags) => {
                let handle = if let Progress::Complete(session) = &self.progress { session.id } else { 0 };
                let lun = self.request.lun | u64::from(handle);
                (Header { flags, lun, ..Header::answering(&self.request, opcode::LOGIN_RESPONSE) }, answers)
            }
            Err(Denial(status, reason)) => {
                match &self.applicant {
                    Some(applicant) => applicant.log_refusal(reason),
                    None => tracing::warn!("refused the login from {}: {reason}", self.endpoints.peer),
                }
                self.progress = Progress::Denied;
                (Self::failure(&self.request, status), Text::default())
            }
        };
    }

    /// Returns the response's flags.
    async fn step(&mut self, backend: &impl Backend, answers: &mut Text) -> Result<u8, Denial> {
        let (stage, next) = self.check_request()?;
        if self.request.has(flag::CONTINUE) {
            return Ok(stage << 2);
        }
        let text = std::mem::take(&mut self.text);
        let mut pairs = Pairs::parse(&text)?;
        let names = ["InitiatorName", "SessionType", "TargetName"].map(|key| pairs.take(key));
        let Admission { session, credentials } = match &self.admission {
            Some(admission) => admission,
            None => {
                let applicant = self.applicant.insert(self.identify(names)?).clone();
                let admission = backend.ask(|directory| directory.admit(applicant, None)).await??;
                if !admission.session.export.is_discovery() {
                    answers.add("TargetPortalGroupTag", admission.session.export.port_number());
                }
                self.admission.insert(admission)
            }
        };
        if !pairs.0.iter().all(|(key, _)| self.keys_seen.insert((*key).into()))
            || self.keys_seen.len() > KEYS_MAX
        {
            return Err("it negotiates a key twice, or too many".into());
        }

        let is_required = !credentials.is_empty() && !session.export.is_discovery();
        if stage == SECURITY {
            let advanced = self.chap.advance(&mut pairs, answers, credentials, is_required);
            advanced.or_else(|reason| deny(status::AUTHENTICATION_FAILED, reason))?;
        }
        let next = match self.chap {
            Exchange::Unbegun if is_required && (stage != SECURITY || next.is_some()) => {
                return deny(status::AUTHENTICATION_FAILED, "it skipped authentication");
            }
            Exchange::Unbegun | Exchange::Done => next,
            Exchange::Agreed | Exchange::Challenged { .. } => None,
        };

        self.parameters.negotiate(pairs, answers);
        if stage == OPERATIONAL && !std::mem::replace(&mut self.has_declared, true) {
            answers.add("MaxRecvDataSegmentLength", SEGMENT_BYTES_MAX);
        }
        if answers.0.len() > ANSWER_BYTES_MAX {
            return Err("it offers too many keys".into());
        }
        if next == Some(FULL_FEATURE) {
            self.progress = Progress::Complete(establish(backend, session.clone()).await?);
        }
        self.stage = next.or(self.stage);
        Ok(stage << 2 | next.map_or(0, |next| flag::FINAL | next))
    }

    /// Returns the request's stage, and the next if it asks to go on.
    fn check_request(&mut self) -> Result<(u8, Option<u8>), Denial> {
        let request = &self.request;
        let (stage, next) = (request.flags >> 2 & 3, request.has(flag::FINAL).then_some(request.flags & 3));
        let is_next_wrong = |next| next <= stage || next == 2 || request.has(flag::CONTINUE);
        if request.status != 0 {
            deny(status::UNSUPPORTED_VERSION, "it wants a later version of iSCSI")
        } else if request.lun.get() as u16 != 0 {
            deny(status::NO_SUCH_SESSION, "it wants a second connection in a session")
        } else if stage > OPERATIONAL
            || *self.stage.get_or_insert(stage) != stage
            || next.is_some_and(is_next_wrong)
        {
            Err("its stages are out of order".into())
        } else if self.text.len() > TEXT_BYTES_MAX {
            Err("its text is too long".into())
        } else {
            Ok((stage, next))
        }
    }

    fn identify(&self, [host, kind, target]: [Option<&str>; 3]) -> Result<Applicant, Denial> {
        let name = |name: Option<&str>| match name {
            Some(name) if (1..=NAME_BYTES_MAX).contains(&name.len()) => Ok(name.to_lowercase()),
            _ => deny(status::MISSING_PARAMETER, "a name is missing or too long"),
        };
        let export = match kind {
            None | Some("Normal") => Some(name(target)?),
            Some("Discovery") => None,
            Some(_) => return deny(status::UNSUPPORTED_SESSION_TYPE, "its session type is unknown"),
        };
        let host = name(host)?;
        let port = format!("{host},i,0x{:012x}", self.request.lun.get() >> 16);
        Ok(Applicant { protocol: Protocol::Iscsi, export, host, port, peer: self.endpoints.peer, tls: None })
    }
}

/// Ends any session that this one reinstates, and waits for its writes, so that none lands after the host
/// has sent it again and gone on (6.3.5).
async fn establish(backend: &impl Backend, session: Arc<Session>) -> Result<Arc<Session>, Denial> {
    let established = session.clone();
    backend.ask(move |directory| directory.establish(&established)).await?;
    backend.settle(session.export.units()).await?;
    if session.has_ended() {
        deny(status::UNAVAILABLE, "the export changed during the login")
    } else {
        Ok(session)
    }
}

//! Commands that need management, or every namespace.

use std::net::SocketAddr;
use std::sync::Arc;

use tierline_target::{Admission, Applicant, Backend, Fault, Refusal, Session, Unit};
use zerocopy::IntoBytes;

use crate::authentication::Authentication;
use crate::{identify, logs};

pub enum AdminRequest {
    /// With the controller that an I/O queue names.
    Connect(Applicant, Option<u16>),
    /// With the session, if it is to be established once the host is proved.
    Authenticate(Box<Authentication>, Vec<u8>, Option<Arc<Session>>),
    Discover(Arc<Session>, SocketAddr),
    IdentifyNamespace(Arc<Session>, Arc<Unit>),
    /// For one unit, or all, and with whether the temperature is past a threshold.
    Health(Arc<Session>, Option<usize>, bool),
    FlushAll(Arc<Session>),
}

pub enum Answer {
    Admitted(Applicant, Admission),
    Refused(Refusal),
    Authentication(Box<Authentication>),
    Log(Vec<u8>),
    Data(Vec<u8>),
    OnStandby,
    Done,
}

impl AdminRequest {
    pub async fn perform(self, backend: &impl Backend) -> Result<Answer, Fault> {
        match self {
            Self::Connect(applicant, controller) => connect(backend, applicant, controller).await,
            Self::Authenticate(mut authentication, message, session) => {
                let step = backend.ask(move |directory| {
                    authentication.accept(&message, directory);
                    session
                        .filter(|_| authentication.is_proved)
                        .inspect(|session| directory.establish(session));
                    Answer::Authentication(authentication)
                });
                step.await
            }
            Self::Discover(session, local) => {
                let listing = backend.ask(move |directory| directory.list(&session, local)).await?;
                Ok(Answer::Log(identify::discovery_log(&listing)))
            }
            Self::IdentifyNamespace(session, unit) => {
                let written_bytes = if unit.is_standby() { 0 } else { backend.written_bytes(&unit).await? };
                Ok(Answer::Data(
                    identify::NamespaceData::of(&session.export, &unit, written_bytes).as_bytes().into(),
                ))
            }
            Self::Health(session, number, warns) => {
                let mut units = session.export.units();
                units.retain(|unit| number.is_none_or(|number| number == unit.number));
                Ok(Answer::Log(logs::health(backend.usage(units).await?, warns)))
            }
            Self::FlushAll(session) => {
                for unit in session.export.units() {
                    let flushed =
                        if unit.is_standby() { Err(Fault::Gone) } else { backend.flush(&unit).await };
                    if flushed.is_err() && unit.is_standby() {
                        return Ok(Answer::OnStandby);
                    }
                    flushed?;
                }
                Ok(Answer::Done)
            }
        }
    }
}

async fn connect(
    backend: &impl Backend,
    applicant: Applicant,
    controller: Option<u16>,
) -> Result<Answer, Fault> {
    let asking = applicant.clone();
    let admitted = backend.ask(move |directory| {
        let admission = directory.admit(asking, controller)?;
        if controller.is_none() && admission.credentials.is_empty() {
            directory.establish(&admission.session);
        }
        Ok(admission)
    });
    match admitted.await? {
        Ok(admission) => {
            // What the host sent to its last controller must not land after it has sent that again.
            if controller.is_none() {
                backend.settle(admission.session.export.units()).await?;
            }
            Ok(Answer::Admitted(applicant, admission))
        }
        Err(refusal) => {
            applicant.log_refusal(refusal);
            Ok(Answer::Refused(refusal))
        }
    }
}

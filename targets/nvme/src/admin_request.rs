//! Commands that need management, or every namespace.

use std::net::SocketAddr;
use std::sync::Arc;

use tierline_target::{Admission, Applicant, Backend, Fault, Refusal, Session};

use crate::authentication::Authentication;
use crate::{identify, logs};

pub enum AdminRequest {
    /// With the controller that an I/O queue names.
    Connect(Applicant, Option<u16>),
    /// With the session, if it is to be established once the host is proved.
    Authenticate(Box<Authentication>, Vec<u8>, Option<Arc<Session>>),
    Discover(Arc<Session>, SocketAddr),
    /// For one unit, or all.
    Health(Arc<Session>, Option<usize>),
    FlushAll(Arc<Session>),
}

pub enum Answer {
    Admitted(Applicant, Admission),
    Refused(Refusal),
    Authentication(Box<Authentication>),
    Log(Vec<u8>),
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
            Self::Health(session, number) => {
                let mut units = session.export.units();
                units.retain(|unit| number.is_none_or(|number| number == unit.number));
                Ok(Answer::Log(logs::health(backend.usage(units).await?)))
            }
            Self::FlushAll(session) => {
                for unit in session.export.units() {
                    backend.flush(&unit).await?;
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

//! In-band authentication with DH-HMAC-CHAP (NVM Express 2.0, 8.13). Every queue does its own.

mod secrets;

use subtle::ConstantTimeEq;
use tierline_policies::access::{Host, Secret};
use tierline_reactor::random;
use tierline_target::{Applicant, Directory};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub(crate) use self::secrets::crc_of;
pub use self::secrets::{Exponent, Hash, Key, Question};

/// In dword 10 of Authentication Send and Receive, above the reserved byte.
pub const SECURITY_PROTOCOL: u32 = 0x00e9_0101;

/// The type and the identifier that a message starts with.
pub mod message {
    pub const NEGOTIATE: [u8; 2] = [0, 0x00];
    pub const CHALLENGE: [u8; 2] = [1, 0x01];
    pub const REPLY: [u8; 2] = [1, 0x02];
    pub const CONTROLLER_SUCCESS: [u8; 2] = [1, 0x03];
    pub const HOST_SUCCESS: [u8; 2] = [1, 0x04];
    pub const HOST_FAILURE: [u8; 2] = [0, 0xf0];
    pub const CONTROLLER_FAILURE: [u8; 2] = [0, 0xf1];
}

const NO_GROUP: u8 = 0;
const FFDHE_2048: u8 = 1;

/// The start of a challenge, a reply or a success.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Head {
    pub kind: [u8; 2],
    pub reserved: U16,
    pub transaction: U16,
    pub hash_bytes: U16,
    /// In a challenge, the hash. Otherwise 1 if a challenge to us, or its answer, follows.
    pub choice: u8,
    pub group: u8,
    pub public_bytes: U16,
    pub sequence: U32,
}

/// The explanation that the host gets, and the one for the log.
struct Failure(u8, &'static str);

const FAILED: u8 = 1;
const MALFORMED: Failure = Failure(6, "its authentication message is malformed");
const OUT_OF_ORDER: Failure = Failure(7, "its authentication messages are out of order");

struct Challenge {
    host: Host,
    hash: Hash,
    sequence: u32,
    value: Vec<u8>,
    exponent: Option<Exponent>,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Challenged(Challenge),
    /// We have proved ourselves, and the host has yet to say what it thinks.
    Answered,
    Failed,
}

pub(crate) struct Authentication {
    pub applicant: Applicant,
    controller: u16,
    stage: Stage,
    transaction: U16,
    /// For the host to fetch.
    outgoing: Option<Vec<u8>>,
    pub is_proved: bool,
}

impl Authentication {
    pub fn new(applicant: Applicant, controller: u16) -> Self {
        Self {
            applicant,
            controller,
            stage: Stage::Idle,
            transaction: U16::ZERO,
            outgoing: None,
            is_proved: false,
        }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.stage, Stage::Failed)
    }

    pub fn fetch(&mut self) -> Vec<u8> {
        if self.outgoing.is_none() {
            self.fail(OUT_OF_ORDER);
        }
        self.outgoing.take().unwrap_or_default()
    }

    /// Takes a message from the host. It needs milliseconds, and so is not for a reactor.
    pub fn accept(&mut self, bytes: &[u8], directory: &mut Directory) {
        let step = match (bytes.first_chunk().copied(), std::mem::take(&mut self.stage)) {
            (_, Stage::Failed) => return self.stage = Stage::Failed,
            (Some(message::NEGOTIATE), _) => self.challenge(bytes, directory),
            (Some(message::REPLY), Stage::Challenged(challenge)) => self.verify(bytes, &challenge),
            (Some(message::HOST_SUCCESS), Stage::Answered) => Ok(()),
            (Some(message::HOST_FAILURE), _) => {
                Err(Failure(FAILED, "it rejected our answer or our challenge"))
            }
            _ => Err(OUT_OF_ORDER),
        };
        step.unwrap_or_else(|failure| self.fail(failure));
    }

    fn fail(&mut self, Failure(explanation, reason): Failure) {
        if !self.has_failed() {
            self.applicant.log_refusal(reason);
        }
        (self.stage, self.is_proved) = (Stage::Failed, false);
        self.outgoing = Some(
            [message::CONTROLLER_FAILURE, [0; 2], self.transaction.to_bytes(), [FAILED, explanation]]
                .concat(),
        );
    }

    fn challenge(&mut self, negotiation: &[u8], directory: &mut Directory) -> Result<(), Failure> {
        const DH_HMAC_CHAP: u8 = 1;
        let ([.., low, high, secure_channel, count], protocols) =
            negotiation.split_first_chunk::<8>().ok_or(MALFORMED)?;
        self.transaction = U16::from_bytes([*low, *high]);
        let protocols = protocols.as_chunks::<64>().0.get(..usize::from(*count)).ok_or(MALFORMED)?;
        let offer = protocols
            .iter()
            .find(|offer| offer[0] == DH_HMAC_CHAP)
            .ok_or(Failure(2, "it does not offer DH-HMAC-CHAP"))?;
        let (hashes, groups) =
            (&offer[4..][..offer[2].min(30).into()], &offer[34..][..offer[3].min(30).into()]);
        if *secure_channel != 0 {
            return Err(Failure(3, "it asks for a secure channel"));
        }
        let hash = Hash::ALL
            .into_iter()
            .find(|hash| hashes.contains(&(*hash as u8)))
            .ok_or(Failure(4, "it offers no hash that we have"))?;
        let group = [FFDHE_2048, NO_GROUP].into_iter().find(|group| groups.contains(group));
        let group = group.ok_or(Failure(5, "it offers neither ffdhe2048 nor the null group"))?;
        // The secrets may have changed since the queue connected.
        let admission = directory.admit(self.applicant.clone(), Some(self.controller)).ok();
        let host = admission
            .and_then(|mut admission| admission.credentials.pop())
            .ok_or(Failure(FAILED, "it has no secret here"))?;

        let (sequence, value) =
            (u32::from_le_bytes(random::bytes()).max(1), random::bytes::<64>()[..hash.bytes()].to_vec());
        let exponent = (group == FFDHE_2048).then(Exponent::random);
        let public = exponent.as_ref().map(Exponent::public).unwrap_or_default();
        let head = Head {
            choice: hash as u8,
            group,
            public_bytes: (public.len() as u16).into(),
            sequence: sequence.into(),
            ..self.head(message::CHALLENGE, hash)
        };
        self.outgoing = Some([head.as_bytes(), &value, &public].concat());
        self.stage = Stage::Challenged(Challenge { host, hash, sequence, value, exponent });
        Ok(())
    }

    fn head(&self, kind: [u8; 2], hash: Hash) -> Head {
        Head {
            kind,
            transaction: self.transaction,
            hash_bytes: (hash.bytes() as u16).into(),
            ..Head::default()
        }
    }

    fn verify(&mut self, reply: &[u8], ours: &Challenge) -> Result<(), Failure> {
        let (head, rest) = Head::read_from_prefix(reply).map_err(|_| MALFORMED)?;
        let (values, public) = rest.split_at_checked(2 * ours.hash.bytes()).ok_or(MALFORMED)?;
        let ((answer, theirs), public) =
            (values.split_at(ours.hash.bytes()), public.get(..head.public_bytes.into()).ok_or(MALFORMED)?);
        if head.transaction != self.transaction || usize::from(head.hash_bytes) != ours.hash.bytes() {
            return Err(MALFORMED);
        }
        let shared =
            ours.exponent.as_ref().map(|exponent| exponent.shared(public).ok_or(MALFORMED)).transpose()?;
        let key = |secret: &Option<Secret>| secret.as_ref().and_then(|secret| Key::parse(secret).ok());
        let question = Question {
            hash: ours.hash,
            challenge: &ours.value,
            shared: shared.as_deref(),
            sequence: ours.sequence,
            transaction: self.transaction.get(),
            is_for_host: true,
            own_nqn: &self.applicant.host,
            other_nqn: self.applicant.export.as_deref().unwrap_or_default(),
        };
        if !key(&ours.host.secret).is_some_and(|key| key.answer(&question).ct_eq(answer).into()) {
            return Err(Failure(FAILED, "its secret is wrong"));
        }
        let mut proof = Vec::new();
        if head.choice != 0 {
            if theirs == ours.value {
                return Err(Failure(FAILED, "it sent our own challenge back"));
            }
            let key = key(&ours.host.target_secret)
                .ok_or(Failure(FAILED, "it asks us to authenticate, and has no target secret here"))?;
            let (own_nqn, other_nqn, sequence) = (question.other_nqn, question.own_nqn, head.sequence.get());
            proof = key.answer(&Question {
                challenge: theirs,
                sequence,
                is_for_host: false,
                own_nqn,
                other_nqn,
                ..question
            });
            self.stage = Stage::Answered;
        }
        let success =
            Head { choice: (!proof.is_empty()).into(), ..self.head(message::CONTROLLER_SUCCESS, ours.hash) };
        (self.outgoing, self.is_proved) = (Some([success.as_bytes(), &proof].concat()), true);
        Ok(())
    }
}

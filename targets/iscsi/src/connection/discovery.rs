//! Text requests (11.10), of which the one that matters is SendTargets (appendix C).

use std::net::SocketAddr;
use std::sync::Arc;

use tierline_target::{Backend, Listing, Session};

use super::{Connection, Job, reason};
use crate::pdu::{Header, NO_TAG, flag, opcode};
use crate::text::{Pairs, TEXT_BYTES_MAX, Text};

/// Requests and responses may each take several PDUs. There is one conversation at a time.
#[derive(Default)]
pub(super) struct Conversation {
    request: Vec<u8>,
    response: Text,
    sent: usize,
    is_at_work: bool,
}

pub(super) struct SendTargets {
    request: Header,
    session: Arc<Session>,
    local: SocketAddr,
    /// `None` for all.
    wanted: Option<String>,
    listing: Option<Listing>,
}

impl SendTargets {
    pub async fn perform(&mut self, backend: &impl Backend) {
        let (session, local) = (self.session.clone(), self.local);
        self.listing = backend.ask(move |directory| directory.list(&session, local)).await.ok();
    }
}

impl Connection {
    pub(super) fn on_text(&mut self) {
        let (request, Some(session)) = (self.header, self.port.as_ref().map(|port| port.session.clone()))
        else {
            return;
        };
        if self.conversation.is_at_work {
            return self.reject(reason::PROTOCOL_ERROR);
        }
        if request.transfer == NO_TAG {
            self.conversation = Conversation::default();
        }
        let conversation = &mut self.conversation;
        conversation.request.extend(&self.buffer);
        let interrupts = !self.buffer.is_empty() && !conversation.response.0.is_empty();
        if interrupts || conversation.request.len() > TEXT_BYTES_MAX {
            *conversation = Conversation::default();
            return self.reject(reason::PROTOCOL_ERROR);
        }
        if request.has(flag::CONTINUE) {
            return self.continue_response(&request);
        }
        let text = std::mem::take(&mut conversation.request);
        let Ok(mut pairs) = Pairs::parse(&text) else { return self.reject(reason::PROTOCOL_ERROR) };
        let targets = pairs.take("SendTargets");
        for (key, _) in pairs.0.into_iter().filter(|(key, value)| !self.parameters.declare(key, value)) {
            conversation.response.add(key, if key.starts_with('X') { "NotUnderstood" } else { "Reject" });
        }
        let wanted = match targets {
            None => return self.continue_response(&request),
            Some("All") if session.export.is_discovery() => None,
            Some("All" | "") => session.export.iqn.clone(),
            Some(name) => Some(name.to_lowercase()),
        };
        conversation.is_at_work = true;
        let local = self.endpoints.local;
        self.jobs.push_back(Job::SendTargets(Box::new(SendTargets {
            request,
            session,
            local,
            wanted,
            listing: None,
        })));
    }

    pub(super) fn answer_send_targets(
        &mut self,
        SendTargets { request, session, wanted, listing, .. }: SendTargets,
    ) {
        let Some(Listing { names, portals, .. }) = listing else { return self.close() };
        let response = &mut self.conversation.response;
        for (name, _) in names.iter().filter(|(name, _)| wanted.as_ref().is_none_or(|wanted| wanted == name))
        {
            response.add("TargetName", name);
            for portal in &portals {
                response.add(
                    "TargetAddress",
                    format_args!("{},{}", portal.address, session.export.port_number()),
                );
            }
        }
        self.conversation.is_at_work = false;
        self.continue_response(&request);
    }

    fn continue_response(&mut self, request: &Header) {
        let Conversation { response, sent, .. } = &mut self.conversation;
        let part = response.0[*sent..response.0.len().min(*sent + self.parameters.segment_bytes)].to_vec();
        *sent += part.len();
        let has_more = *sent < response.0.len();
        if !has_more {
            (*response, *sent) = Default::default();
        }
        let flags = if has_more { flag::CONTINUE } else { request.flags & flag::FINAL };
        let transfer = if flags == flag::FINAL { NO_TAG } else { 1.into() };
        self.respond(
            Header { flags, transfer, lun: request.lun, ..Header::answering(request, opcode::TEXT_RESPONSE) },
            &part,
        );
    }
}

//! From a request's method and path to what answers it.

use std::net::SocketAddr;
use std::sync::Arc;

use circlet_client::{Op, Txn};
use circlet_http::{
    Bytes, Method, Request, Response, StatusCode, has_foreign_host, has_foreign_origin,
};
use percent_encoding::percent_decode_str;
use serde_json::json;
use tokio::sync::{RwLock, Semaphore};

use crate::backend::Backend;
use crate::blocking::Blocking;
use crate::failure::{Failure, Result};
use crate::kv;
use crate::params::{DATACENTER, Params};
use crate::reply::Reply;
use crate::session::{self, Selection};

/// What every gateway calls itself, since they are all alike.
pub(crate) const NODE_NAME: &str = "circlet";

pub(crate) struct Routes {
    pub(crate) backend: Arc<Backend>,
    pub(crate) address: SocketAddr,
    /// A seat for each query that may wait.
    pub(crate) watches: Semaphore,
    /// Each update shares it, and a gateway that stops takes it for good.
    pub(crate) updates: RwLock<()>,
}

impl Routes {
    pub(crate) async fn answer(self: Arc<Self>, request: Request, body: Bytes) -> Response {
        let answer = async {
            self.check_sender(&request)?;
            let update = (request.method != Method::GET).then(|| self.updates.try_read());
            let _update = update
                .transpose()
                .map_err(|_| Failure::try_again("the gateway is stopping"))?;
            let mut params = Params::of(request.uri.query().unwrap_or_default())?;
            let reply = self.route(&request, &mut params, body).await?;
            Ok(reply.into_response(params.is_pretty))
        };
        answer.await.unwrap_or_else(Failure::into_response)
    }

    fn check_sender(&self, request: &Request) -> Result<()> {
        let scopes = ["x-consul-namespace", "x-consul-partition"].map(|it| request.headers.get(it));
        let (status, why) = if has_foreign_origin(request) {
            (StatusCode::FORBIDDEN, "requests from web pages are refused")
        } else if !self.backend.is_secret() && has_foreign_host(request, |ip| ip.is_loopback()) {
            (
                StatusCode::FORBIDDEN,
                "ask for localhost, or for an address on loopback",
            )
        } else if scopes.into_iter().flatten().any(|it| !it.is_empty()) {
            (
                StatusCode::BAD_REQUEST,
                "there are no namespaces or partitions",
            )
        } else {
            return Ok(());
        };
        Err(Failure::new(status, why))
    }

    async fn route(&self, request: &Request, params: &mut Params, body: Bytes) -> Result<Reply> {
        let (client, method) = (&self.backend.client(), &request.method);
        let path = request.uri.path().strip_prefix("/v1/").unwrap_or_default();
        let only = |allowed: Method, params: &Params| match *method == allowed {
            true => params.finish(),
            false => Err(wrong_method(allowed.as_str())),
        };
        if let Some(key) = path.strip_prefix("kv/") {
            let key = kv::key(percent_decode_str(key).collect())?;
            return match *method {
                Method::GET => {
                    kv::get(client, key, Blocking::of(params, &self.watches)?, params).await
                }
                Method::PUT => kv::put(client, key, body, params).await,
                Method::DELETE => kv::delete(client, key, params).await,
                _ => Err(wrong_method("GET, PUT or DELETE")),
            };
        }
        let words: Vec<_> = path
            .split('/')
            .map(|it| percent_decode_str(it).decode_utf8_lossy())
            .collect();
        let selection = match words.iter().map(|word| &**word).collect::<Vec<_>>()[..] {
            ["session", "list"] => Selection::All,
            ["session", "info", id] => Selection::Id(id.parse().ok()),
            ["session", "node", node] => Selection::Node(node.into()),
            ["session", "create"] => {
                only(Method::PUT, params)?;
                return session::create(client, &body).await;
            }
            ["session", "renew", id] => {
                only(Method::PUT, params)?;
                return session::renew(client, id).await;
            }
            ["session", "destroy", id] => {
                only(Method::PUT, params)?;
                return session::destroy(client, id).await;
            }
            ["txn"] => {
                only(Method::PUT, params)?;
                return kv::txn(client, &body).await;
            }
            ["status", "leader"] => {
                only(Method::GET, params)?;
                // There is none. Clients ask this to learn whether the cluster serves.
                let serves = client
                    .execute(Txn::new([Op::Read(NODE_NAME.into())]))
                    .await
                    .is_ok();
                let leader = serves.then(|| self.address.to_string());
                return Ok(Reply::json(leader.unwrap_or_default()));
            }
            ["status", "peers"] => {
                only(Method::GET, params)?;
                return Ok(Reply::json(self.backend.addresses()));
            }
            ["agent", "self"] => {
                only(Method::GET, params)?;
                return Ok(self.description());
            }
            _ => {
                let served = "only /v1/kv/, /v1/txn, /v1/session/, /v1/status/ and /v1/agent/self are served";
                // Clients would take 404 for an empty answer.
                let is_consuls = !path.is_empty();
                let status = if is_consuls {
                    StatusCode::NOT_IMPLEMENTED
                } else {
                    StatusCode::NOT_FOUND
                };
                return Err(Failure::new(status, served));
            }
        };
        let blocking = Blocking::of(params, &self.watches)?;
        only(Method::GET, params)?;
        session::list(client, selection, blocking).await
    }

    fn description(&self) -> Reply {
        Reply::json(json!({
            "Config": {
                "Datacenter": DATACENTER,
                "NodeName": NODE_NAME,
                "Server": true,
                "Version": env!("CARGO_PKG_VERSION"),
                "SessionTTLMin": session::TTLS.start().as_nanos() as u64,
            },
            "Member": {"Name": NODE_NAME, "Addr": self.address.ip(), "Port": self.address.port()},
        }))
    }
}

fn wrong_method(allowed: &str) -> Failure {
    Failure::new(
        StatusCode::METHOD_NOT_ALLOWED,
        format!("the method must be {allowed}"),
    )
}

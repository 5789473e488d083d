//! Revoking certificates: signing, keeping the list in the cluster's folder, and telling the nodes.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use circlet_node::{Authority, Credentials, NodeId};
use circlet_transport::pki::{Holder, Identity, Issued, Revocations};
use circlet_transport::{gossip, quic};
use futures_util::future::{join_all, select_ok};

use crate::folder::client_credentials;
use crate::{Folder, usage};

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// What is revoked, and where that holds.
pub struct Standing {
    /// Each name, with the time up to which its certificates are revoked.
    pub revoked: Vec<(String, String)>,
    /// For each node, why it may not enforce all of that.
    pub nodes: BTreeMap<NodeId, Result<(), String>>,
}

/// Revokes each of `holders`, which is a name or a certificate's file. Then it makes the lists of
/// the folder and of all nodes that answer the same.
pub async fn revoke(folder: &Folder, holders: &[String]) -> Result<Standing> {
    let (authority, roster) = (folder.authority()?, folder.roster()?);
    let own = authority.own_credentials()?;
    // Of two commands at once, each would write the list without the other's part.
    let lock = File::open(folder.authority_file())?;
    lock.lock()?;
    let mut list = folder.revocations(&own)?;
    for holder in holders {
        let holder = find(folder, &authority, &own, holder)?;
        list.merge(authority.revoke(&holder).map_err(usage)?);
    }
    if list.entries().len() > Revocations::MOST {
        let most = Revocations::MOST;
        return Err(usage(format!("at most {most} names can be revoked")));
    }
    loop {
        folder.set_revocations(&list)?;
        let tell =
            async |(id, address): (&NodeId, &String)| (*id, tell(*id, address, &list, &own).await);
        let answers = join_all(roster.iter().map(tell)).await;
        let (mut nodes, mut has_news) = (BTreeMap::new(), false);
        for (id, answer) in answers {
            let verdict = answer.and_then(|theirs| {
                let is_whole = theirs.includes(&list);
                has_news |= list.merge(theirs);
                is_whole
                    .then_some(())
                    .ok_or("it cannot save the list: see its log".into())
            });
            nodes.insert(id, verdict);
        }
        if !has_news {
            let revoked = list
                .entries()
                .map(|(name, until)| (name.into(), until.to_string()));
            let revoked = revoked.collect();
            return Ok(Standing { revoked, nodes });
        }
    }
}

/// The latest certificate that `word` stands for. No name has a dot or a slash.
fn find(folder: &Folder, authority: &Authority, own: &Credentials, word: &str) -> Result<Holder> {
    if word.contains(['.', '/']) {
        return Holder::in_file(Path::new(word), own).map_err(usage);
    } else if let Ok(id) = word.parse() {
        let (identity, issued) = (Identity::Node(id), Issued::now());
        return Ok(Holder { identity, issued });
    }
    let fresh = client_credentials(authority, word)?.cert_der()?;
    let mut holder = Holder::of(&fresh).expect("the authority names each holder");
    // A slip of the finger must not pass for a revocation.
    if !folder.path(word).is_dir() {
        return Err(usage(format!(
            "the cluster's folder has no client {word}. If its folder was moved away, give a \
             certificate's file, or run `circlet cluster issue {word}` first"
        )));
    }
    // The clock may have been ahead at its issue.
    if let Ok(latest) = Holder::in_file(&folder.identity_file(word), own) {
        holder.issued = holder.issued.max(latest.issued);
    }
    Ok(holder)
}

/// Gives what the node has on its disk afterwards.
async fn tell(
    node: NodeId,
    address: &str,
    list: &Revocations,
    own: &Credentials,
) -> Result<Revocations, String> {
    let exchange = async {
        let config = &quic::client_config(own, quic::LONGEST_IDLE, None)?;
        let dials = quic::resolve(address).await?.into_iter().map(|target| {
            Box::pin(async move {
                quic::dial(&quic::endpoint_towards(target)?, config, node, target).await
            })
        });
        let connection = select_ok(dials).await?.0;
        if quic::is_first_release(&connection) {
            anyhow::bail!("it runs the first release, which cannot revoke: upgrade it");
        }
        let answer = gossip::exchange(&connection, list, own).await;
        connection.close(0u8.into(), b"");
        Ok(answer?)
    };
    match tokio::time::timeout(ANSWER_WITHIN, exchange).await {
        Ok(answer) => answer.map_err(|error| error.to_string()),
        Err(_) => Err("it does not answer. It learns from the first peer that it reaches".into()),
    }
}

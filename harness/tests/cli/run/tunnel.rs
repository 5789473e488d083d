//! TCP through a tunnel, which the store's own clients never use.

use std::sync::Arc;

use anyhow::{Result, bail};
use circlet::hosts::{Cluster, Site, Ssh, SshSettings};
use circlet::runner::{self, Interrupts, Test};
use circlet::systems::{Client, System, async_trait};
use circlet_nemesis::Ring;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// Echoes a megabyte through the tunnel, copies it to the host and back, and ends the run.
struct Echo;

#[async_trait]
impl System for Echo {
    fn name(&self) -> String {
        "echo".into()
    }

    fn ring(&self) -> Ring {
        Ring::flat([1])
    }

    async fn set_up(&self, cluster: &Cluster) -> Result<()> {
        let site = cluster.sites().next().unwrap();
        assert_ne!(site.client_address(1), site.address(1));
        let listener = TcpListener::bind(site.address(1)).await?;
        let sent: Vec<_> = (0..1 << 20).map(|at| (at % 251) as u8).collect();
        let mut client = TcpStream::connect(site.client_address(1)).await?;
        client.write_all(&sent[..1]).await?;
        let (mut server, _) = listener.accept().await?;
        let serve = async {
            let mut received = vec![0; sent.len()];
            server.read_exact(&mut received).await?;
            server.write_all(&received).await?;
            server.shutdown().await
        };
        let call = async {
            let mut echoed = Vec::new();
            client.write_all(&sent[1..]).await?;
            client.read_to_end(&mut echoed).await.map(|_| echoed)
        };
        assert!(tokio::try_join!(serve, call)?.1 == sent);

        let (there, here) = (
            format!("{}/a/b", site.dir()),
            site.log_path().with_extension("copy"),
        );
        site.host().write(&there, sent.clone(), false).await?;
        site.host().download(&there, &here).await?;
        assert!(fs::read(here)? == sent);
        bail!("all came back")
    }

    async fn start(&self, _: &Cluster, _: &Site) -> Result<()> {
        unreachable!()
    }

    async fn ready(&self, _: &Cluster, _: &Site) -> Result<()> {
        unreachable!()
    }

    async fn client(&self, _: &Cluster, _: &Site) -> Result<Box<dyn Client>> {
        unreachable!()
    }
}

#[tokio::test]
#[ignore = "needs root and sshd"]
async fn a_host_behind_a_proxy_carries_connections_and_files() {
    let dir = TempDir::new().unwrap();
    let path = |name: &str| dir.path().join(name).display().to_string();
    let key = path("key");
    assert!(
        Command::new("ssh-keygen")
            .args(["-q", "-t", "ed25519", "-N", "", "-f", &key])
            .status()
            .unwrap()
            .success()
    );
    let sshd = format!(
        "mount -t tmpfs tmpfs /run && mkdir /run/sshd && \
         exec /usr/sbin/sshd -i -f /dev/null -h {key} -o AuthorizedKeysFile={key}.pub -o StrictModes=no"
    );
    let config = format!(
        "ProxyCommand unshare --mount sh -c '{sshd}'\nIdentityFile {key}\nUserKnownHostsFile {}\nStrictHostKeyChecking accept-new\n",
        path("known_hosts")
    );
    fs::write(path("config"), config).unwrap();
    let mut host = SshSettings::default();
    host.ssh = Some("proxied".into());
    host.ssh_config = Some(path("config").into());
    host.address = Some([127, 0, 0, 1].into());
    host.dir = Some(path("home"));

    let hosts = Ssh::new(vec![host], Path::new(CIRCLET)).unwrap();
    let ended = runner::run(
        &Test::new(path("store"), 1),
        Arc::new(Echo),
        &hosts,
        &Interrupts::default(),
    )
    .await;
    assert_contains(&format!("{:#}", ended.unwrap_err()), &["all came back"]);
}

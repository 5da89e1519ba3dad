//! The NFLOG socket, on which the rules send copies of packets.

use std::io;

use rustix::net::netlink::NETFILTER;
use rustix::net::sockopt;
use tokio::net::UdpSocket;

use crate::sys::netlink::{self, ACK, Request, attribute};

// The numbers are those of linux/netfilter/nfnetlink_log.h.
const NFULNL_MSG_CONFIG: u16 = 0x0401;
const NFULA_CFG_CMD: u16 = 1;
const NFULA_CFG_MODE: u16 = 2;
const NFULA_CFG_NLBUFSIZ: u16 = 3;
const NFULA_CFG_QTHRESH: u16 = 5;
const NFULNL_CFG_CMD_BIND: u8 = 1;
const NFULNL_COPY_PACKET: u8 = 2;

/// SYNs come in batches of this many bytes, which spares a busy gateway most wake-ups. A first payload ends its batch.
const BATCH_LEN: u32 = 16_000;
const BATCH_PACKETS: u32 = 128;
const SOCKET_BUFFER: usize = 8 << 20;

pub(in crate::net) struct PacketLog {
    /// A netlink socket, which is read like this type.
    socket: UdpSocket,
    buffer: Vec<u8>,
}

impl PacketLog {
    pub(in crate::net) fn bind(group: u16) -> io::Result<Self> {
        let socket = netlink::open(NETFILTER)?;
        // Forcing it takes real root. In a user namespace, `rmem_max` is the limit.
        sockopt::set_socket_recv_buffer_size_force(&socket, SOCKET_BUFFER)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER))?;
        let attributes = [
            attribute(NFULA_CFG_CMD, &[NFULNL_CFG_CMD_BIND]),
            attribute(NFULA_CFG_MODE, &[&0xFFFF_u32.to_be_bytes()[..], &[NFULNL_COPY_PACKET, 0]].concat()),
            attribute(NFULA_CFG_NLBUFSIZ, &BATCH_LEN.to_be_bytes()),
            attribute(NFULA_CFG_QTHRESH, &BATCH_PACKETS.to_be_bytes()),
        ];
        Request {
            kind: NFULNL_MSG_CONFIG,
            flags: ACK,
            family: 0,
            resource: group,
            attributes: attributes.concat(),
        }
        .exchange(&socket)?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, buffer: vec![0; 1 << 17] })
    }

    /// The next batch. An error means that packets were lost. Safe to cancel.
    pub(super) async fn read(&mut self) -> io::Result<&[u8]> {
        let len = self.socket.recv(&mut self.buffer).await?;
        Ok(&self.buffer[..len])
    }
}

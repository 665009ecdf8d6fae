// Package sim runs real nodes on in-memory links and disks. It uses no socket,
// and inside testing/synctest it takes no real time.
package sim

import (
	"context"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// A Link is one machine's line to the network.
type Link struct {
	Latency   time.Duration // that it adds to each round trip
	Bandwidth int64         // bytes a second each way, or 0 for no limit
}

// A network joins machines. One lock guards all of it.
type network struct {
	mu       sync.Mutex
	machines map[string]*Machine // by address
	made     int
	changed  chan struct{} // closed when a path may have opened
	pumps    sync.WaitGroup
}

func newNetwork() *network {
	return &network{machines: map[string]*Machine{}, changed: make(chan struct{})}
}

func (n *network) change(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
	close(n.changed)
	n.changed = make(chan struct{})
}

// A Machine is a node's or a client's place on the network.
type Machine struct {
	net      *network
	ip       net.IP
	link     Link
	side     int // machines reach each other only on the same side
	natted   bool
	buffer   int          // the most bytes that a socket queues, or 0 for no limit
	skew     atomic.Int64 // of its clock, in nanoseconds
	listener *listener
	conns    map[*conn]bool
	port     int
	boot     int // counts crashes

	upFree, downFree time.Time // when each direction has sent all that it took on
	in, out, dials   int64
}

func (n *network) newMachine(link Link) *Machine {
	m := &Machine{net: n, link: link, conns: map[*conn]bool{}}
	n.change(m.takeAddress)
	return m
}

func (m *Machine) takeAddress() {
	delete(m.net.machines, m.ip.String())
	m.net.made++
	m.ip = net.IPv4(10, byte(m.net.made>>16), byte(m.net.made>>8), byte(m.net.made))
	m.net.machines[m.ip.String()] = m
}

// SetLink changes the machine's line.
func (m *Machine) SetLink(link Link) { m.net.change(func() { m.link = link }) }

// SetSocketBuffer makes a write wait while so many bytes of its connection are
// unsent, as a kernel does. With 0 no write waits.
func (m *Machine) SetSocketBuffer(bytes int) { m.net.change(func() { m.buffer = bytes }) }

// SetClock puts the machine's clock ahead, or behind if offset is negative. Its timers are not affected.
func (m *Machine) SetClock(offset time.Duration) { m.skew.Store(int64(offset)) }

// Now returns what the machine's clock shows.
func (m *Machine) Now() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }

// Reaches reports whether no partition lies between two machines.
func (m *Machine) Reaches(other *Machine) bool {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	return m.side == other.side
}

// SetNAT says whether dials to the machine go unanswered.
func (m *Machine) SetNAT(natted bool) { m.net.change(func() { m.natted = natted }) }

// Bytes returns what the machine has been sent, and has sent.
func (m *Machine) Bytes() (in, out int64) {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	return m.in, m.out
}

// Dials returns how often others have tried to connect to the machine.
func (m *Machine) Dials() int64 {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	return m.dials
}

// Disconnect breaks the machine's connections, and loses what it had yet to send.
func (m *Machine) Disconnect() { m.net.change(m.disconnect) }

func (m *Machine) disconnect() {
	for c := range m.conns {
		c.close(true)
	}
}

// powerOff also stops the sockets of the running program from making new connections.
func (m *Machine) powerOff() {
	m.net.change(func() {
		m.boot++
		m.listener = nil
		m.disconnect()
	})
}

// Addr returns the address that a node on the machine listens on.
func (m *Machine) Addr() string {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	return fmt.Sprintf("/ip4/%s/tcp/4737", m.ip)
}

// sockets is one program's use of a machine.
type sockets struct {
	machine *Machine
	boot    int
}

func (m *Machine) sockets() sockets {
	m.net.mu.Lock()
	defer m.net.mu.Unlock()
	return sockets{m, m.boot}
}

func (s sockets) Listen(addr ma.Multiaddr) (manet.Listener, error) {
	local, err := manet.ToNetAddr(addr)
	if err != nil {
		return nil, err
	}
	l := &listener{machine: s.machine, addr: local, arrivals: make(chan *conn, 256), closed: make(chan struct{})}
	if s.machine.net.machineAt(addr) != s.machine {
		return nil, syscall.EADDRNOTAVAIL
	}
	s.machine.net.change(func() { s.machine.listener = l })
	return manet.WrapNetListener(l)
}

func (s sockets) Dial(ctx context.Context, addr ma.Multiaddr) (manet.Conn, error) {
	remote, err := manet.ToNetAddr(addr)
	if err != nil {
		return nil, err
	}
	from, n := s.machine, s.machine.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for shaken := false; ctx.Err() == nil; {
		to := n.machines[remote.(*net.TCPAddr).IP.String()]
		switch {
		case s.boot != from.boot:
			return nil, os.ErrClosed
		case to == nil || to.natted || to.side != from.side:
			n.wait(ctx.Done(), n.changed, time.Time{})
		case !shaken:
			to.dials++
			n.wait(ctx.Done(), nil, time.Now().Add(from.link.Latency+to.link.Latency))
			shaken = true
		case to.listener == nil || len(to.listener.arrivals) == cap(to.listener.arrivals):
			return nil, syscall.ECONNREFUSED
		default:
			from.port = from.port%60000 + 1
			near, far := connect(from, to, &net.TCPAddr{IP: from.ip, Port: 5000 + from.port}, remote)
			to.listener.arrivals <- far
			return manet.WrapNetConn(near)
		}
	}
	return nil, ctx.Err()
}

// wait unlocks the network until either channel is ready, or a time if that is set.
func (n *network) wait(a, b <-chan struct{}, until time.Time) {
	n.mu.Unlock()
	defer n.mu.Lock()
	var expired <-chan time.Time
	if !until.IsZero() {
		timer := time.NewTimer(time.Until(until))
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-a:
	case <-b:
	case <-expired:
	}
}

func (n *network) machineAt(addr ma.Multiaddr) *Machine {
	ip, _ := addr.ValueForProtocol(ma.P_IP4)
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.machines[ip]
}

type listener struct {
	machine  *Machine
	addr     net.Addr
	arrivals chan *conn
	closed   chan struct{}
	closing  sync.Once
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.arrivals:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.machine.net.change(func() {
		if l.machine.listener == l {
			l.machine.listener = nil
		}
		l.closing.Do(func() { close(l.closed) })
	})
	for {
		select {
		case c := <-l.arrivals:
			_ = c.Close()
		default:
			return nil
		}
	}
}

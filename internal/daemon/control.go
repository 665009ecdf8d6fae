package daemon

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

const (
	privateDir = "run"
	// socketName ends in the version of the protocol, as in rpc.Protocol.
	socketName    = "control-1"
	maxSocketPath = 100 // the least among the systems, with some room
)

// listenControl serves the operator on a socket that only this user can reach.
func (d *Daemon) listenControl() error {
	dir := d.folder.Path(privateDir)
	if err := d.folder.MakeDir(dir); err != nil {
		return err
	}
	path := filepath.Join(dir, socketName)
	_ = os.Remove(path) // a killed node's; this one holds the folder's lock
	var listener *net.UnixListener
	err := os.Chmod(dir, 0o700)
	if err == nil {
		err = withShortPath(path, func(path string) (err error) {
			listener, err = net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
			return err
		})
	}
	if err != nil {
		return d.folder.Explain(err)
	}
	listener.SetUnlinkOnClose(false)
	d.crew.Go(func(ctx context.Context) {
		<-ctx.Done()
		_, _ = listener.Close(), os.Remove(path)
	})
	d.crew.Go(func(ctx context.Context) {
		for ctx.Err() == nil {
			conn, err := listener.Accept()
			if err != nil {
				chore.Sleep(ctx, pollEvery)
			} else if !d.crew.Go(func(ctx context.Context) { _ = rpc.Serve(ctx, conn, d.Operate, nil) }) {
				_ = conn.Close()
			}
		}
	})
	return nil
}

// withShortPath reaches a socket whose path is too long through a link to its directory.
func withShortPath(path string, use func(string) error) error {
	if len(path) <= maxSocketPath {
		return use(path)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return err
	}
	parent := os.TempDir()
	if len(parent) > maxSocketPath-30 {
		parent = "/tmp"
	}
	temporary, err := os.MkdirTemp(parent, "zdb")
	if err != nil {
		return err
	}
	link := filepath.Join(temporary, "d")
	if err = os.Symlink(dir, link); err == nil {
		err = use(filepath.Join(link, socketName))
	}
	_ = os.RemoveAll(temporary) // the link, not what it leads to
	return err
}

type socket struct{ net.Conn }

func (s socket) Abort() error { return s.Close() }

// Control returns a way to send an operator's requests to the node that runs in a folder.
func Control(dir string) rpc.Handler {
	return func(ctx context.Context, req wire.Request) (wire.Reply, error) {
		var conn net.Conn
		err := withShortPath(filepath.Join(dir, privateDir, socketName), func(path string) (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
			return err
		})
		if errors.Is(err, fs.ErrPermission) {
			return nil, fault.Denied.Errorf("the node in %s belongs to another user: give the command as that user", dir)
		} else if err != nil {
			return nil, fault.Unreachable.Errorf("no node is running in %s: start it with `zdbnode run`", dir)
		}
		link := rpc.NewLink(socket{conn})
		defer link.Close()
		return link.Start(req)(ctx)
	}
}

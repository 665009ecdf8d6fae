package zdb

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/user"
	"path/filepath"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// Open opens the database of the account that the folder dir belongs to. If the
// folder is new, Open makes the account, or logs in if the swarm has it already.
//
// Without [Join] the data lives in the folder, and one process at a time can
// open it. The folder never holds plaintext or a user's key.
func Open(ctx context.Context, dir string, options ...Option) (*DB, error) {
	return open(ctx, folder(dir), loginOrEnrol, options)
}

// Init is [Open] for a new account. It fails if the folder or the name is in use.
func Init(ctx context.Context, dir string, options ...Option) (*DB, error) {
	return open(ctx, folder(dir), enrolOnly, options)
}

// Login is [Open] for an existing account on another device. It needs [Join],
// with a token that may be used already, and [User].
func Login(ctx context.Context, dir string, options ...Option) (*DB, error) {
	return open(ctx, folder(dir), loginOnly, options)
}

type intent int

const (
	loginOrEnrol intent = iota
	enrolOnly
	loginOnly
)

// An opening is the work from a folder and options to a database.
type opening struct {
	folder   folder
	intent   intent
	settings *settings.Client

	known      bool // the folder has a profile
	profile    profile
	invitation []byte
}

func open(ctx context.Context, f folder, intent intent, options []Option) (*DB, error) {
	s, err := gather(options)
	if err != nil {
		return nil, err
	}
	o := &opening{folder: f, intent: intent, settings: s}
	if err := o.plan(); err != nil {
		return nil, err
	}
	var conn wire.Conn
	if o.profile.Swarm != nil {
		conn, err = o.dial()
	} else {
		conn, err = embedded.Open(ctx, f.store(), embedded.Options{Log: s.Log})
	}
	if err != nil {
		return nil, err
	}
	db, err := o.enter(ctx, conn)
	if err != nil {
		return nil, errors.Join(err, hangUp(conn, s))
	}
	return db, nil
}

// plan settles the user and the swarm, from the folder and the options.
func (o *opening) plan() error {
	s := o.settings
	if o.folder == "" {
		return fault.Invalid.Errorf("no folder was given")
	}
	stored, err := o.folder.profile()
	if err != nil {
		return err
	}
	if o.known = stored != nil; o.known {
		o.profile = *stored
	}
	switch {
	case o.known && o.intent == enrolOnly:
		return fault.Invalid.Errorf("%s already belongs to the account %q; use it as it is, or choose another folder", o.folder, o.profile.User)
	case o.known && s.User != "" && s.User != o.profile.User:
		return fault.Invalid.Errorf("%s belongs to the account %q, not %q; choose another folder", o.folder, o.profile.User, s.User)
	case !o.known && s.MustExist:
		return fault.NotFound.Errorf("%s has no database; make one with init, or log in to a swarm", o.folder)
	case !o.known && o.intent == loginOnly && s.Token == "" && !exists(o.folder.store()):
		return fault.Invalid.Errorf("logging in needs a token for the swarm; a used one serves")
	}
	if s.Token != "" {
		if err := o.join(s.Token); err != nil {
			return err
		}
	}
	if o.profile.User = cmp.Or(o.profile.User, s.User, o.defaultUser()); o.profile.User == "" {
		return fault.Invalid.Errorf("no user was named; give the account's name")
	}
	return nil
}

func (o *opening) defaultUser() string {
	if o.profile.Swarm == nil {
		return "me"
	}
	current, err := user.Current()
	if err != nil {
		return ""
	}
	return filepath.Base(current.Username) // Windows puts a domain before it.
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (o *opening) enter(ctx context.Context, conn wire.Conn) (*DB, error) {
	s := o.settings
	keys, err := o.unlock(ctx, keyring.Account{Conn: conn, User: o.profile.User, Passphrase: s.Passphrase, Cost: keyring.Cost(s.PassphraseCost)})
	if err != nil {
		return nil, err
	}
	if err := o.remember(conn); err != nil {
		return nil, err
	}
	log, found := keys.Databases[s.Database]
	if !found {
		return nil, fault.NotFound.Errorf("the account %q has no database named %q", o.profile.User, s.Database)
	}
	db := &DB{conn: conn, settings: s, account: Account{o.profile.User, keys.Fingerprint()}, cache: btree.NewCache(s.CacheSize)}
	config := txn.Config{
		Conn: conn, Log: log, Identity: keys, Heads: o.folder.heads(), Cache: db.cache, Logger: s.Log,
		BlockSize: s.BlockSize, TailLimit: s.TailLimit, WriteBuffer: s.WriteBuffer,
	}
	if o.profile.Swarm != nil {
		db.disk = blocks.NewCache(o.folder.cache(), s.CacheSize, conn)
		config.Blocks = db.disk
	}
	if db.log, err = txn.Open(config); err != nil {
		return nil, err
	}
	return db, nil
}

func (o *opening) unlock(ctx context.Context, account keyring.Account) (*keyring.Keyring, error) {
	// An embedded store with no profile may be an Init that was cut short.
	if o.intent == enrolOnly && o.profile.Swarm != nil {
		return account.Enrol(ctx, o.invitation, defaultDatabase)
	}
	keys, err := account.Login(ctx)
	switch {
	case !errors.Is(err, fault.NotFound):
		return keys, err
	case o.known:
		return nil, fault.Corrupt.Errorf("rollback: the node no longer has the account %q, which this device has used; its data was lost or put back to an older copy", account.User)
	case o.intent == loginOnly || exists(string(o.folder.heads())):
		return nil, fault.Denied.Errorf("there is no account named %q; check the name", account.User)
	}
	return account.Enrol(ctx, o.invitation, defaultDatabase)
}

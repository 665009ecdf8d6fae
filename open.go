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
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/link"
	"github.com/zdb/zdb/internal/remote"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// Open opens the database of the account that the folder dir belongs to. If the
// folder is new, Open makes the account, or logs in if the swarm has it already.
// So any number of processes can start together with the same token and passphrase.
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

	unlock func(context.Context, keyring.Account) (*keyring.Session, error)
	// prepare runs before the folder is tied to the account.
	prepare func(context.Context, *DB) error
}

func open(ctx context.Context, f folder, intent intent, options []Option) (*DB, error) {
	o, err := newOpening(f, intent, options)
	if err != nil {
		return nil, err
	}
	if o.profile.User = cmp.Or(o.profile.User, o.settings.User, o.defaultUser()); o.profile.User == "" {
		return nil, fault.Invalid.Errorf("no user was named; give the account's name")
	}
	o.unlock, o.prepare = o.loginOrEnrol, requireWhole
	return o.open(ctx)
}

// newOpening settles the swarm, from the folder and the options.
func newOpening(f folder, intent intent, options []Option) (*opening, error) {
	s, err := gather(options)
	if err != nil {
		return nil, err
	} else if f == "" {
		return nil, fault.Invalid.Errorf("no folder was given")
	}
	stored, err := f.profile()
	if err != nil {
		return nil, err
	}
	o := &opening{folder: f, intent: intent, settings: s, known: stored != nil}
	if o.known {
		o.profile = *stored
	}
	switch {
	case o.known && intent == enrolOnly:
		return nil, fault.Invalid.Errorf("%s already belongs to the account %q; use it as it is, or choose another folder", f, o.profile.User)
	case o.known && s.User != "" && s.User != o.profile.User:
		return nil, fault.Invalid.Errorf("%s belongs to the account %q, not %q; choose another folder", f, o.profile.User, s.User)
	case !o.known && s.MustExist:
		return nil, fault.NotFound.Errorf("%s has no database; make one with `zdb init`, or reach yours on a swarm with `zdb login`", f)
	case !o.known && intent == loginOnly && s.Token == "" && !exists(f.store()):
		return nil, fault.Invalid.Errorf("logging in needs a token for the swarm; give one with --join, even a used one")
	case s.Token != "":
		err = o.join(s.Token)
	}
	return o, err
}

func (o *opening) join(text string) error {
	token, err := swarm.ParseToken(text)
	if err != nil {
		return err
	}
	if o.known {
		if o.profile.Swarm == nil {
			return fault.Invalid.Errorf("%s holds an embedded database; to move it, back it up and restore it into a new folder with the token", o.folder)
		}
		if stored, err := swarm.DecodeDescription(o.profile.Swarm); err == nil && stored.Key != token.Swarm.Key {
			return fault.Invalid.Errorf("%s belongs to another swarm than the token; choose another folder", o.folder)
		}
	}
	o.profile.Swarm, o.invitation = token.Swarm.Encode(), token.Invitation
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

func (o *opening) open(ctx context.Context) (*DB, error) {
	if o.settings.AcceptRollback {
		o.profile.remember(keyring.Memory{Pass: o.profile.memory().Pass})
	}
	keeper := &profileKeeper{folder: o.folder, log: o.settings.Log, profile: o.profile}
	conn, err := o.connect(ctx, keeper)
	if err != nil {
		return nil, err
	}
	db, err := o.enter(ctx, conn, keeper)
	if err != nil {
		return nil, errors.Join(err, hangUp(conn, o.settings))
	}
	if err = o.prepare(ctx, db); err == nil && o.settings.Oblivious {
		err = db.requireOblivious(ctx)
	}
	if err == nil {
		err = keeper.start(o.settings.AcceptRollback)
	}
	if err != nil {
		return nil, errors.Join(err, db.Shutdown(ctx))
	}
	_ = db.log.NoteRollback(ctx) // A watch that depends on it tries again.
	return db, nil
}

func (o *opening) connect(ctx context.Context, keeper *profileKeeper) (wire.Conn, error) {
	s := o.settings
	if o.profile.Swarm == nil {
		return embedded.Open(ctx, o.folder.store(), embedded.Options{Log: s.Log, Now: s.Now})
	}
	description, err := swarm.DecodeDescription(o.profile.Swarm)
	if err != nil {
		return nil, o.folder.damaged()
	}
	conn, err := remote.Dial(description, remote.Options{Network: s.Network, Log: s.Log, Now: s.Now, Changed: func(d swarm.Description) {
		keeper.change(func(p *profile) { p.Swarm = d.Encode() })
	}})
	if err != nil {
		return nil, err
	}
	return link.Measure(conn), nil
}

func (o *opening) enter(ctx context.Context, conn wire.Conn, keeper *profileKeeper) (*DB, error) {
	s := o.settings
	session, err := o.unlock(ctx, keyring.Account{
		Scope: keyring.Scope{User: o.profile.User, Cost: keyring.Cost(s.PassphraseCost)},
		Conn:  conn, Credentials: s.Credentials, Usual: o.profile.Way, Now: s.Now, Log: s.Log, Newest: s.NewestFormat,
		Memory:   o.profile.memory(),
		Remember: func(m keyring.Memory) { keeper.change(func(p *profile) { p.remember(m) }) },
	})
	if s.Credentials = nil; err != nil {
		return nil, err
	}
	keeper.change(func(p *profile) { p.Way = session.Params() })
	if s.AcceptRollback {
		if err := o.folder.breaks().Retire(o.folder.heads()); err != nil {
			return nil, err
		}
	}
	db := &DB{conn: conn, settings: s, folder: o.folder, cache: btree.NewCache(s.CacheSize)}
	if db.link, _ = conn.(*link.Conn); db.link != nil {
		db.disk = blocks.NewCache(o.folder.cache(), s.CacheSize, conn)
	}
	if s.Share != "" {
		return db, db.openShare(ctx, session)
	}
	if db.member, err = session.Member(ctx, s.Database, s.Fingerprint); err != nil {
		return nil, err
	}
	db.log, err = db.openLog(db.member)
	return db, err
}

func (db *DB) openLog(m *keyring.Member) (*txn.DB, error) { return txn.Open(db.logConfig(m)) }

// exclusions is the process's, since a transaction's function may write through any DB.
var exclusions txn.Exclusions

func (db *DB) logConfig(m *keyring.Member) txn.Config {
	s := db.settings
	config := txn.Config{
		Conn: db.conn, Log: m.Log, Identity: m, Heads: db.folder.heads(), Cache: db.cache, Logger: s.Log, StoreDir: db.folder.oblivious(m.Log),
		Sharer: share.Sharer{}, Protected: catalog.IsDocument, BlockSize: s.BlockSize, TailLimit: s.TailLimit, WriteBuffer: s.WriteBuffer,
		Now: s.Now, Warn: s.Warn, Exclusions: &exclusions, QuietDir: db.folder.watches(), Breaks: db.folder.breaks(),
	}
	if db.link != nil {
		config.Blocks, config.Held, config.Link = db.disk, db.disk.Held, db.link.Estimate
		if toSwarm, ok := db.link.Conn.(*remote.Conn); ok {
			config.Skew = toSwarm.Skew
			config.Reach = toSwarm.Reach
		}
	}
	if db.link != nil && s.CacheSize > 0 {
		config.TailDir = db.folder.tails()
	}
	if s.Share != "" && m == db.member {
		// A reader's folder keeps nothing that opens a record once the grant has ended.
		config.Identity, config.Reader, config.TailDir = nil, &m.Keyring().Identity, ""
		config.Owner = m.Owner
		config.From = txn.Version(db.grantedFrom)
	} else if m.Owner == nil {
		config.LeastFormat = m.Keyring().Format
	}
	return config
}

func (o *opening) loginOrEnrol(ctx context.Context, account keyring.Account) (*keyring.Session, error) {
	first := DatabaseOptions{Oblivious: o.settings.Oblivious}.spec(defaultDatabase)
	// An embedded store with no profile may be an Init that was cut short.
	if o.intent == enrolOnly && o.profile.Swarm != nil {
		return account.Enrol(ctx, o.invitation, first)
	}
	session, err := account.Login(ctx)
	switch {
	case err == nil && o.intent == enrolOnly:
		// It was that. The caller counts on each credential being a way in.
		for _, c := range account.Credentials[1:] {
			if _, err := session.AddWay(ctx, c, ""); err != nil {
				return nil, err
			}
		}
		return session, nil
	case !errors.Is(err, fault.NotFound):
		return session, err
	case o.known:
		return nil, fault.Corrupt.Errorf("rollback: the node no longer has the account %q, which this device has used; restore a backup, or make the account again in a new folder", account.User)
	case o.intent == loginOnly || exists(string(o.folder.heads())):
		return nil, fault.Denied.Errorf("there is no account named %q; check the name", account.User)
	}
	session, refusal := account.Enrol(ctx, o.invitation, first)
	if o.intent == enrolOnly || !errors.Is(refusal, fault.Denied) {
		return session, refusal
	}
	// Another process with the same settings may have made the account just now.
	session, err = account.Login(ctx)
	if errors.Is(err, fault.NotFound) {
		return nil, refusal
	}
	return session, err
}

func requireWhole(_ context.Context, db *DB) error {
	if db.member.Keyring().Restoring != nil {
		return fault.Failed.Errorf("the restore of this account was stopped before its end; run it again")
	}
	return nil
}

package keyring

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// ErrNameTaken marks the failure to make a database that the account has.
var ErrNameTaken = errors.New("the name is taken")

// A DatabaseSpec describes a new database.
type DatabaseSpec struct {
	Name      string
	Retention time.Duration
	WriteOnce bool
	Oblivious bool
	// BackedUp is set only in a backup: the version that it holds. Format 1 does not tell.
	BackedUp record.Version `cbor:",omitempty"`
}

// addDatabase pins a new database, and returns the first record of its log.
func (k *Keyring) addDatabase(spec DatabaseSpec, format record.Format, now time.Time) (record.Encoded, error) {
	if err := wire.CheckName("database", spec.Name); err != nil {
		return nil, err
	}
	if spec.WriteOnce && spec.Oblivious {
		return nil, fault.Invalid.Errorf("a database cannot be both write-once and oblivious, since the node could not tell moving a block from erasing it; choose one")
	}
	if _, taken := k.Log(spec.Name); taken {
		return nil, fault.Mark(fault.Failed.Errorf("there is a database named %q already; choose another name", spec.Name), ErrNameTaken)
	}
	signer := k.Identity.Signer()
	owner := record.Writer{User: k.User, Signer: signer.PublicKey(), Keys: k.wrapKeys(seal.Epochs{}.Next())}
	policy := record.Policy{Writers: []record.Writer{owner}, Retention: spec.Retention, WriteOnce: spec.WriteOnce, Oblivious: spec.Oblivious}
	first := record.NewLog(record.Header{Format: max(format, k.Format), Time: now}, policy, signer)
	authority, err := record.Genesis(first)
	if err != nil {
		return nil, err
	}
	k.Databases = append(k.Databases, Database{Name: spec.Name, Log: authority.Log})
	return first.Encoded, nil
}

// CreateDatabase makes a database of the user's own.
func (s *Session) CreateDatabase(ctx context.Context, spec DatabaseSpec) error {
	format, err := s.ServedFormat(ctx)
	if err != nil {
		return err
	}
	err = s.amend(ctx, func(k *Keyring, req *wire.Amend) (err error) {
		req.Create, err = k.addDatabase(spec, format, s.account.now())
		return err
	})
	if err != nil {
		return err
	}
	s.account.warnOfOldFormat(format, "database")
	s.mu.Lock()
	defer s.mu.Unlock()
	if format > s.memory.Format && s.account.Remember != nil {
		s.memory.Format = format
		s.account.Remember(s.memory)
	}
	return nil
}

// DropDatabase deletes one, with all its history. If a thief has given its log a second
// name, only the name goes.
func (s *Session) DropDatabase(ctx context.Context, name string) error {
	return s.amend(ctx, func(k *Keyring, req *wire.Amend) error {
		log, err := k.forget(name)
		if !k.HasLog(log) {
			req.Drop = &log
		}
		return err
	})
}

// ForgetDatabase takes one out of the keyring, and leaves its log on the node.
func (s *Session) ForgetDatabase(ctx context.Context, name string) error {
	return s.Amend(ctx, func(k *Keyring) error {
		_, err := k.forget(name)
		return err
	})
}

func (k *Keyring) forget(name string) (record.LogID, error) {
	log, found := k.Log(name)
	if !found {
		return log, k.noDatabase(name)
	}
	k.Databases = slices.DeleteFunc(k.Databases, func(d Database) bool { return d.Name == name && d.Log == log })
	return log, nil
}

// HasLog reports whether one of the user's own databases has a log.
func (k *Keyring) HasLog(log record.LogID) bool {
	return slices.ContainsFunc(k.Databases, func(d Database) bool { return d.Log == log })
}

func (k *Keyring) noDatabase(name string) error {
	return fault.NotFound.Errorf("the account %q has no database named %q; list them with `zdb db ls`", k.User, name)
}

// SpecOf describes a database that is like the one with this policy.
func SpecOf(name string, policy *record.Policy) DatabaseSpec {
	return DatabaseSpec{Name: name, Retention: policy.Retention, WriteOnce: policy.WriteOnce, Oblivious: policy.Oblivious}
}

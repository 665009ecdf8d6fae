package zdb

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
)

// ShareOptions say what [DB.AddShare] shares. The zero value is the whole
// database, live and for good.
type ShareOptions struct {
	Collection string
	// Query narrows the collection by its condition and its fields. It may say nothing else.
	Query Query
	// Expires is when the node stops serving the reader. Zero is never. Any other
	// needs the device's clock to be within five minutes of the swarm's.
	Expires time.Time
	// Snapshot shares the documents as they are now, without later changes.
	Snapshot bool
	// Fingerprint is the one that the reader's keys must have. If it is empty
	// they must have the one first seen.
	Fingerprint string
}

// A Share is one user's right to read part of another's database.
type Share struct {
	// ID is for [ReadShare] and [DB.RevokeShare]. It is no secret. It pins the
	// share's contents, so pass it to the reader by a way that they trust. The
	// owner's name is proved by their fingerprint alone.
	ID     string  `json:"id"`
	Owner  Contact `json:"owner"`
	Reader Contact `json:"reader"`
	// Received is set if the user is the reader. Then Where, Fields and LastRead are not known.
	Received bool `json:"received"`

	Collection string    `json:"collection,omitempty"` // empty for the whole database
	Where      string    `json:"where,omitempty"`
	Fields     []string  `json:"fields,omitempty"`
	Snapshot   bool      `json:"snapshot"`
	Expires    time.Time `json:"expires,omitzero"`
	// LastRead is when the reader last asked the node for the share, by the node's word.
	LastRead time.Time `json:"last_read,omitzero"`
}

// ReadShare opens a share in place of a [Database]. It reads like one, with
// versions of its own. Writes fail with [ErrDenied], and so does everything once
// the share is revoked or has expired.
func ReadShare(id string) Option {
	return settings.Func(func(s *settings.Client) { s.Share = id })
}

// AddShare lets another user of the swarm read part of the database, and
// nothing else of it. Only the owner may. To share the same live part with the
// same user again only changes when it expires.
//
// A database, a collection, and a range of ids or of a covering index cost a few
// blocks to share, whatever their size. Any other condition, or a list of
// fields, keeps a copy of what it selects.
func (db *DB) AddShare(ctx context.Context, user string, options ShareOptions) (Share, error) {
	if !options.Expires.IsZero() {
		if err := db.log.MaySetExpiry(ctx); err != nil {
			return Share{}, err
		}
	}
	spec, err := options.spec(db.settings.Now())
	if err == nil {
		err = db.log.View(ctx, (*txn.Tx).MayShare)
	}
	if err != nil {
		return Share{}, err
	}
	reader, err := db.member.Contact(ctx, user, options.Fingerprint)
	if err != nil {
		return Share{}, err
	}
	g := txn.Grant{Snapshot: options.Snapshot}
	g.Terms = wire.Terms{Reader: user, Signer: reader.Signer, Keys: reader.Keys, Expires: options.Expires.UTC()}
	if g.Terms, err = share.Add(ctx, db.log, spec, g); err != nil {
		return Share{}, err
	}
	added := given(db.Owner(), &spec, g)
	added.Reader.FirstUse = reader.FirstUse
	return added, nil
}

func (o ShareOptions) spec(now time.Time) (share.Spec, error) {
	q := o.Query.spec
	spec := share.Spec{Collection: o.Collection, Fields: q.Fields}
	if o.Query.err != nil {
		return spec, o.Query.err
	}
	spec.SetWhere(q.Where)
	switch {
	case o.Query.limited || len(q.Sort)+len(q.Include) > 0 || q.Skip != 0 || q.Pad != 0 || q.After != "":
		return spec, fault.Invalid.Errorf("the query of a share takes only a condition and fields")
	case o.Collection == "" && (spec.Where != "" || len(spec.Fields) > 0):
		return spec, fault.Invalid.Errorf("a condition or a list of fields needs a collection to apply to")
	case !o.Expires.IsZero() && (!o.Expires.After(now) || o.Expires.UTC().Year() > 9999):
		return spec, fault.Invalid.Errorf("a share cannot expire at %s; give a time in the future, or none", o.Expires.Format(time.RFC3339))
	}
	return spec, nil
}

func given(owner Contact, spec *share.Spec, g txn.Grant) Share {
	s := Share{
		ID: g.Terms.ID().String(), Owner: owner, Reader: readerOf(&g.Terms),
		Collection: spec.Collection, Where: spec.Where, Snapshot: g.Snapshot, Expires: g.Terms.Expires, LastRead: g.LastRead.UTC(),
	}
	for _, path := range spec.Fields {
		s.Fields = append(s.Fields, path.String())
	}
	return s
}

func readerOf(t *wire.Terms) Contact {
	return Contact{Account: Account{User: t.Reader, Fingerprint: wire.Fingerprint(t.Signer, t.Keys)}}
}

// RevokeShare ends a share of this database at once, also for a reader who has
// it open. They keep what they have read. Only the owner may. Any share that a
// writer has tampered with ends too, with a warning in the log.
func (db *DB) RevokeShare(ctx context.Context, id string) error {
	grant, err := wire.ParseGrantID(id)
	if err != nil {
		return err
	}
	return share.Revoke(ctx, db.log, grant)
}

// Shares lists the shares of this database, and then those that the user has
// received. One of the former that has expired is listed until the next commit.
// An owner's keys must have the fingerprint first seen.
func (db *DB) Shares(ctx context.Context) (shares []Share, err error) {
	offers := wire.Send(ctx, db.conn, &wire.Received{})
	grants, err := db.log.Grants(ctx)
	received, failed := offers()
	if err := cmp.Or(err, failed); err != nil {
		return nil, err
	}
	owner := db.Owner()
	for _, g := range grants {
		spec, err := share.Decode(g.Spec)
		if err != nil {
			return nil, err
		}
		shares = append(shares, given(owner, spec, g))
	}
	slices.SortStableFunc(shares, func(a, b Share) int { return cmp.Compare(a.Reader.User, b.Reader.User) })
	// The order is not the node's to choose.
	slices.SortFunc(received.Offers, func(a, b wire.Offer) int { return bytes.Compare(a.Terms.Share[:], b.Terms.Share[:]) })
	offered := map[wire.GrantID]bool{}
	for _, o := range received.Offers {
		if offered[o.Terms.ID()] {
			return nil, fault.Corrupt.Errorf("the node lists the share %s twice", o.Terms.ID())
		}
		offered[o.Terms.ID()] = true
		owner, err := ownerOf(ctx, db.member.Session, &o, "")
		if errors.Is(err, keyring.ErrRetired) {
			db.settings.Log.Warn(fmt.Sprintf("the share %s is not listed: %s", o.Terms.ID(), err), "account", db.Account().User)
			continue
		}
		if err != nil {
			return nil, err
		}
		// Any user can make an offer, so one that does not open must not hide the others.
		_, collection, err := txn.OpenLetter(db.member.Keyring().Identity, o.Terms.Share, o.Since, o.Letter)
		if err != nil {
			db.settings.Log.Warn("a share that was received does not open", "owner", o.Owner, "error", err)
			continue
		}
		shares = append(shares, Share{
			ID: o.Terms.ID().String(), Owner: contactOf(owner), Reader: readerOf(&o.Terms), Received: true,
			Collection: collection, Snapshot: o.Snapshot, Expires: o.Terms.Expires,
		})
	}
	return shares, nil
}

// ownerOf verifies that an offer is for this user, and from the one whom it names.
func ownerOf(ctx context.Context, session *keyring.Session, o *wire.Offer, fingerprint string) (*keyring.Contact, error) {
	if o.Terms.Signer != session.Keyring().Identity.Signer().PublicKey() || !o.Granted() {
		return nil, fault.Corrupt.Errorf("the node shows a share that %.128q did not grant to this user", o.Owner)
	}
	return session.Recognize(ctx, o.Owner, fingerprint, &o.OwnerKeys)
}

func (db *DB) openShare(ctx context.Context, session *keyring.Session) error {
	id, err := wire.ParseGrantID(db.settings.Share)
	if err != nil {
		return err
	}
	received, err := wire.Call(ctx, db.conn, &wire.Received{Only: &id})
	if err != nil {
		return err
	}
	if len(received.Offers) != 1 || received.Offers[0].Terms.ID() != id {
		return fault.Corrupt.Errorf("the node answered with another share than %s", id)
	}
	offer := &received.Offers[0]
	db.member = &keyring.Member{Session: session, Log: offer.Terms.Share}
	if db.member.Owner, err = ownerOf(ctx, session, offer, db.settings.Fingerprint); err != nil {
		return err
	}
	db.grantedFrom = Version(offer.Terms.From)
	db.log, err = db.openLog(db.member)
	return err
}

package wire

import (
	"reflect"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// Who is the least that a caller must be to make a request.
type Who uint8

// The kinds of caller. The zero value admits nobody.
const (
	Anyone   Who = iota + 1 // holds the swarm key
	User                    // is logged in, by a way in that still stands, and not disabled
	Reader                  // is a Writer, or a User with a grant in force if the log is a share
	Writer                  // is a User whom the policy of the request's log lists
	Owner                   // is the Writer who owns that log
	Pinning                 // is a pinning node
	Operator                // reaches the socket in the node's folder, or is a pinning node that passes its request on
)

// An Op describes one kind of request.
type Op struct {
	Number byte // its name on the wire; never reused
	Name   string
	Who    Who

	request, reply reflect.Type
}

// Ops is the one table of who may make which request. Any other is refused.
var Ops = []Op{
	op[*Enrol](1, "enrol", Anyone),
	op[*Ways](2, "ways", Anyone),
	op[*Login](3, "login", Anyone),
	op[*Hello](4, "hello", Anyone),
	op[*Get](5, "get", Anyone),
	op[*Join](6, "join", Anyone),
	op[*Mix](7, "mix", Anyone),

	op[*Amend](8, "amend", User),
	op[*Lookup](9, "lookup", User),
	op[*Usage](10, "usage", User),
	op[*Formats](11, "formats", Anyone),

	op[*Sync](16, "sync", Reader),
	op[*Past](17, "past", Reader),
	op[*Append](18, "append", Writer),
	op[*Upload](19, "upload", Writer),
	op[*Lease](20, "lease", Writer),
	op[*Release](21, "release", Writer),
	op[*Audit](22, "audit", Reader),
	op[*Collect](23, "collect", Writer),
	op[*Kept](24, "kept", Reader),
	op[*Lock](25, "lock", Writer),
	op[*SetTag](26, "set-tag", Owner),
	op[*Ledger](27, "ledger", Owner),

	op[*Grants](48, "grants", Writer),
	op[*Received](49, "received", User),
	op[*Gate](50, "gate", Reader),

	op[*Probe](64, "probe", Pinning),
	op[*Term](65, "term", Pinning),
	op[*Put](66, "put", Pinning),
	op[*Inventory](67, "inventory", Pinning),
	op[*List](68, "list", Pinning),
	op[*Pull](69, "pull", Pinning),
	op[*Drop](70, "drop", Pinning),
	op[*Demote](71, "demote", Pinning),
	op[*Erase](72, "erase", Pinning),

	op[*Invite](96, "invite", Operator),
	op[*Remove](97, "remove", Operator),
	op[*Status](98, "status", Operator),
	op[*Users](99, "users", Operator),
	op[*SetUser](100, "set-user", Operator),
}

func op[Q Asks[R], R Reply](number byte, name string, who Who) Op {
	return Op{Number: number, Name: name, Who: who, request: reflect.TypeFor[Q](), reply: reflect.TypeFor[R]()}
}

var opsByType = func() map[reflect.Type]Op {
	ops := map[reflect.Type]Op{}
	for _, op := range Ops {
		ops[op.request] = op
	}
	return ops
}()

// OpOf returns a request's row in [Ops], or the zero Op.
func OpOf(req Request) Op { return opsByType[reflect.TypeOf(req)] }

// OpNumbered returns the row of [Ops] with a number.
func OpNumbered(number byte) (Op, bool) {
	for _, op := range Ops {
		if op.Number == number {
			return op, true
		}
	}
	return Op{}, false
}

// NewRequest returns an empty request of this kind.
func (op Op) NewRequest() Request { return reflect.New(op.request.Elem()).Interface().(Request) }

// NewReply returns an empty reply to a request of this kind.
func (op Op) NewReply() Reply { return reflect.New(op.reply.Elem()).Interface().(Reply) }

// A LogRequest concerns one log. Every request for a [Writer] or an [Owner] is one.
type LogRequest interface {
	Request
	logID() record.LogID
}

// LogOf returns the log that a request concerns.
func LogOf(req LogRequest) record.LogID { return req.logID() }

func (p *Position) logID() record.LogID { return p.Log }
func (r *Past) logID() record.LogID     { return r.Log }
func (r *Upload) logID() record.LogID   { return r.Log }
func (r *Release) logID() record.LogID  { return r.Log }
func (r *Audit) logID() record.LogID    { return r.Log }
func (r *Ledger) logID() record.LogID   { return r.Log }

// Refuse returns the error for a request that its caller may not make.
func Refuse(req Request) error {
	return fault.Denied.Errorf("this caller may not make the request %q", OpOf(req).Name)
}

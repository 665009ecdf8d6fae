package node

import (
	"context"

	"github.com/zdb/zdb/internal/wire"
)

// An Account is what an operator sees of a user.
type Account struct {
	User      string `json:"user"`
	Databases int    `json:"databases"`
	Used      int64  `json:"used"`  // bytes, counting each block once
	Quota     int64  `json:"quota"` // or 0 for no limit
	Disabled  bool   `json:"disabled"`
}

// Users lists the accounts by name.
func (o Operator) Users(ctx context.Context) ([]Account, error) {
	reply, err := o.ask(ctx, &wire.Users{})
	if err != nil {
		return nil, err
	}
	var accounts []Account
	for _, account := range reply.(*wire.UsersReply).Accounts {
		accounts = append(accounts, Account(account))
	}
	return accounts, nil
}

// SetQuota limits the bytes that a user may store, or with 0 lifts the limit.
func (o Operator) SetQuota(ctx context.Context, user string, bytes int64) error {
	_, err := o.ask(ctx, &wire.SetUser{User: user, Quota: &bytes})
	return err
}

// SetDisabled shuts a user out, also on open connections, or lets them in again. Their data stays.
func (o Operator) SetDisabled(ctx context.Context, user string, disabled bool) error {
	_, err := o.ask(ctx, &wire.SetUser{User: user, Disabled: &disabled})
	return err
}

// Package zdb is the client of an end-to-end encrypted database. Keys and
// queries stay in this process. What leaves it is sealed blocks and records,
// which a node stores and orders but cannot read, and which the client verifies
// on their way back.
//
// Start with [Open], which keeps the data in a local folder or, with [Join], on
// a private swarm. [Collection] gives typed access to documents, [Where] builds
// a query, and [DB.Update] runs a serializable transaction.
//
// Everything that can wait takes a context. Errors match [ErrNotFound] and its
// siblings with [errors.Is].
package zdb

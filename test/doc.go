// Package test tries the installed aofproxy binary from outside, as a user
// would: through its flags, its ports, its signals and its files, in front of
// real servers. The variable REDIS_SERVER picks those.
//
// The harness_*_test.go files hold the tools: a proxy process, readers of its
// log, a gate that stalls or cuts its way to the backend, and load. Each other
// file is a topic.
package test

// Package test tries the installed aofproxy binary from outside, as a user
// would: through its flags, its ports, its signals and its files, in front of
// real servers. The variable REDIS_SERVER picks those.
//
// The harness_*_test.go files hold the tools: a proxy process, readers of its
// log, a gate that stalls or cuts its way to the backend, load, and a bare
// server as the oracle for replies. Each other file is a topic.
//
// Tests that need Python's clients or a C compiler skip without them, unless the
// variable REQUIRE_TEST_TOOLS is set.
package test

/* Starts and ends the sampling that `mm-profile --pid` asks for. */
#pragma once

/* At the end of a call, while the beacon has a request. */
void attachment_serve(void);

void attachment_after_fork_in_child(void);

/* Does what a tool asks through the beacon: sampling, a trim, or another retention bound. */
#pragma once

/* At the end of a call, while the beacon has a message. */
void attachment_serve(void);

void attachment_after_fork_in_child(void);

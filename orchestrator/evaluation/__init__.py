"""From a record to every figure, in one direction. The stations see none of this.

    messages -> times -> the CSI's age -> SINRs -> rates --+--> delivery
             -> loads -------------------------------------+

A run, `retime`, a deadline and a frontier's point all go through `block.BlockEvaluation`. `score`
has no messages, and so enters at `downlink.Downlink`.
"""

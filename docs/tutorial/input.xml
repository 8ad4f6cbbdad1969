<simulation threading="false" safe_stride="100">
  <output prefix="cu-300">
    <properties stride="40" filename="out" flush="25">
      [ step, time{picosecond}, conserved{electronvolt}, temperature{kelvin}, volume{angstrom3},
        symplectic_iterations, symplectic_novelty,
        symplectic_audits, symplectic_error, symplectic_error_limit ]
    </properties>
    <checkpoint stride="1000" filename="checkpoint"/>
  </output>
  <total_steps> 4000 </total_steps>
  <ffsocket name="potential" mode="unix"> <address> cu-potential </address> </ffsocket>
  <ffsocket name="stepper" mode="unix"> <address> cu-stepper </address> </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="ase"> large.extxyz </file>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="potential"/> </forces>
    <ensemble>
      <temperature units="kelvin"> 300 </temperature>
      <pressure units="bar"> 1 </pressure>
    </ensemble>
    <motion mode="symplectic_ml">
      <dynamics mode="npt">
        <timestep units="femtosecond"> 20 </timestep>
        <thermostat mode="svr"> <tau units="femtosecond"> 200 </tau> </thermostat>
        <barostat mode="isotropic">
          <tau units="femtosecond"> 2000 </tau>
          <thermostat mode="langevin"> <tau units="femtosecond"> 200 </tau> </thermostat>
        </barostat>
      </dynamics>
      <symplectic forcefield="stepper">
        <virial> action </virial>
        <audit> 400 </audit>
      </symplectic>
    </motion>
  </system>
</simulation>
